"""Whether the origin of a log's coordinates means anything. It does to a radar that stands there, and not to a GPS."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ke.data.logs.rows import Rows
from ke.filters.angles import wrapped
from ke.filters.system import System

_SAMPLE, _BLOCKS = 100_000, 20
_SURE = 4  # standard errors
_LEAST = 0.02  # a covariance; far from the origin, range and bearing hardly change, and nothing reaches it


def movable(rows: Rows, system: System) -> tuple[int, ...]:
    """The components to which a constant can be added without changing how a Kalman filter starts or errs."""
    unit = np.eye(system.n)
    changes = np.vstack([system.F - unit, system.pinv_H @ system.H - unit])
    components = np.flatnonzero(np.abs(changes).max(axis=0) < 1e-9).tolist()
    return tuple(i for i in components if not system.model or _model_follows(rows[rows.first], system, i))


def _model_follows(rows: Rows, system: System, component: int) -> bool:
    """Tried with other constants than are written, since fitting would turn a factor of 1.0 into another."""
    z, u = torch.from_numpy(rows.measurements), torch.from_numpy(rows.inputs)
    x, constants = system.first_state(z, u) + 0.3, 1.01 * z.new_tensor(system.traced_model.constants) + 0.01
    shift = z.new_tensor(np.eye(system.n)[component]) * 1000
    seen = z.new_tensor(system.H) @ shift

    def follows(function: str, name: str, values: Tensor, before: Tensor, after: Tensor) -> bool:
        old, new = (
            system.evaluate(function, constants, **{name: values + s, "u": u, "control": u}) for s in (0, before)
        )
        periods = system.measurement_periods if function == "observed" else system.state_periods
        return bool((wrapped(new - old - after, periods).abs() < 1e-5).all())

    moves = follows("moved", "x", x, shift, shift)
    return moves and follows("observed", "x", x, shift, seen) and follows("first_state", "z", z, seen, shift)


def between_neighbours(rows: Rows, system: System) -> Rows:
    """With a rough stand-in for the truth: the state that the mean of the measurements before and after gives."""
    inner = ~rows.first & ~np.roll(rows.first, -1)
    means = np.where(inner[:, None], np.roll(rows.measurements, 1, 0) + np.roll(rows.measurements, -1, 0), np.nan) / 2
    return replace(rows, truth=system.first_state(torch.from_numpy(means), torch.from_numpy(rows.inputs)).numpy())


def sensor_is_at_origin(rows: Rows, system: System, components: tuple[int, ...]) -> bool:
    """Whether the measurements' errors grow with the distance from the origin, or turn with the direction from it."""
    rows, H = rows[:: len(rows) // _SAMPLE + 1], np.array(system.H)
    lengths = [i for i in components if not (system.state_periods and system.state_periods[i])]
    channels, read = H[:, lengths].any(axis=1), H.any(axis=0)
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
