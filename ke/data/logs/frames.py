"""Errors that grow with the position: the sensor has other axes or units, or reads something else."""

import numpy as np

from ke.data.logs.regression import robust_fit, spread
from ke.data.logs.sensor import FEWEST, Sensor, figures


def other_frame(sensor: Sensor) -> list[str]:
    """Fits z = A x + shift, and warns if that explains far more than an offset and a delay do."""
    system, space = sensor.data.system, sensor.space
    periods, others = system.state_periods or [0.0] * system.n, {*space.rates.values(), *space.hidden}
    reads = {i: j for i, j in sensor.reads.items() if j not in others and not periods[j]}
    channels, components, count = list(reads), list(reads.values()), len(reads)
    rows = ~np.isnan(sensor.z[:, channels] + sensor.x[:, components]).any(axis=1)
    if rows.sum() < FEWEST or not reads:
        return []
    z, x, blocks = sensor.z[rows][:, channels], sensor.x[rows][:, components], sensor.blocks[rows]
    middle, errors = np.median(x, axis=0), z - x
    plain = np.column_stack([np.ones(len(x)), sensor.moves[rows][:, components]])
    fits = [robust_fit(np.column_stack([x - middle, plain]), values, blocks) for values in errors.T]
    before = np.array([spread(robust_fit(plain, values, blocks).residuals) for values in errors.T])
    after, sure = np.array([spread(fit.residuals) for fit in fits]), [fit.sure[:count].any() for fit in fits]
    wrong = (after < 0.6 * before) & (before > 1e-9 * spread(x, 0.0)) & sure
    if not wrong.any():
        return []

    slopes = np.array([fit.values[:count] for fit in fits])
    A, shift = np.eye(count) + slopes, np.array([fit.values[count] for fit in fits]) - slopes @ middle
    effects, scales = np.abs(slopes) * spread(x), np.linalg.svd(A, compute_uv=False)
    mixes = ((effects - np.diag(effects.diagonal())).max(axis=1) > 0.3 * effects.max(axis=1))[wrong].any()
    follows, size = (after < 0.3 * spread(z)).all(), f"errors of about {np.linalg.norm(spread(errors, 0.0)):.3g}"
    cost = f"That makes {size}, against {np.linalg.norm(after):.3g} without it."
    measurement = f"the measurement ({sensor.channels(channels)})"
    truth = f"the truth ({', '.join(space.names[j] for j in components)})"
    if follows and not mixes and (A.diagonal() > 0).all():
        i = wrong.argmax()
        moves = f"{sensor.channels([channels[i]])} moves {A[i, i]:.3g} times as far as {space.names[components[i]]}"
        return [f"{moves}. Check their units. {cost}"]
    if follows and scales[0] < 1.2 * scales[-1]:
        scaled = f", scaled by {scales.mean():.3g}" * bool(abs(scales.mean() - 1) > 0.01)
        change = f"{_rotation(A / scales.mean())}{scaled} and shifted by {figures(shift, after / 10)}"
        remedy = "Convert one of them, or give a `model` whose `sensor` does."
        return [f"{measurement} is in another frame than {truth}: {change}. {cost} {remedy}"]
    return [
        f"{measurement} does not follow {truth}, which makes {size}. If it is no position, but a range or a bearing, "
        "say, add a `model` with `sensor` and `start`."
    ]


def _rotation(A: np.ndarray) -> str:
    if np.linalg.det(A) < 0:
        return f"mirrored by the matrix {(A.round(2) + 0).tolist()}"
    if len(A) == 2:
        return f"rotated by {np.degrees(np.arctan2(A[1, 0] - A[0, 1], A[0, 0] + A[1, 1])):.1f}°"
    angle = np.degrees(np.abs(np.angle(np.linalg.eigvals(A))).max())
    return f"rotated by {angle:.1f}°, with the matrix {(A.round(3) + 0).tolist()}"
