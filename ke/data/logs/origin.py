"""Whether the origin of a log's coordinates means anything. It does to a radar that stands there, and not to a GPS."""

import numpy as np

from ke.data.logs.rows import Rows

_SAMPLE, _BLOCKS = 100_000, 20
_SURE = 4  # standard errors
_LEAST = 0.02  # a covariance; far from the origin, range and bearing hardly change, and nothing reaches it


def movable(F: np.ndarray, H: np.ndarray) -> tuple[int, ...]:
    """The components to which a constant can be added without changing how a Kalman filter starts or errs."""
    unit = np.eye(len(F))
    changes = np.vstack([F - unit, np.linalg.pinv(H) @ H - unit])
    return tuple(np.flatnonzero(np.abs(changes).max(axis=0) < 1e-9).tolist())


def sensor_is_at_origin(rows: Rows, H: np.ndarray, components: tuple[int, ...]) -> bool:
    """Whether the measurements' errors grow with the distance from the origin, or turn with the direction from it."""
    rows = rows[:: len(rows) // _SAMPLE + 1]
    channels, read = H[:, components].any(axis=1), H.any(axis=0)
    places = rows.truth[:, read] @ H[np.ix_(channels, read)].T
    errors = rows.measurements[:, channels] - places
    distances, sizes = np.linalg.norm(places, axis=1, keepdims=True), np.linalg.norm(errors, axis=1, keepdims=True)
    usable = ((distances > 0) & (sizes > 0))[:, 0]
    if usable.sum() < 5 * _BLOCKS:
        return False
    places, errors, distances, sizes = (values[usable] for values in (places, errors, distances, sizes))
    growth = _covariances(np.log(distances), np.log(sizes))
    turning = _covariances(_axes(places / distances), _axes(errors / sizes))
    return any(
        part.mean() > max(_LEAST, _SURE * part.std(ddof=1) / _BLOCKS**0.5) for part in (growth, turning, -turning)
    )


def _axes(directions: np.ndarray) -> np.ndarray:
    """The same for a direction and its opposite."""
    return (directions[:, :, None] * directions[:, None, :]).reshape(len(directions), -1)


def _covariances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One for each block of rows, since neighbouring rows are not independent."""
    products = ((a - a.mean(axis=0)) * (b - b.mean(axis=0))).sum(axis=1)
    return np.array([block.mean() for block in np.array_split(products, _BLOCKS)])
