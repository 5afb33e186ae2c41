"""What the sensor's errors follow, and what is known before it has measured."""

from typing import NamedTuple

import numpy as np

from evolution.clues.table import FEWEST, Table, explained, sideways, unit_of
from ke.data.logs.regression import spread
from ke.filters.blocks import channels_of


class Error(NamedTuple):
    """A channel reads too much by `gain` times an input, or times one."""

    channel: int
    input: int | None
    gain: float


class Prior(NamedTuple):
    """Where tracks start in one component of the position, such as near the ground."""

    component: int
    mean: float
    deviation: float


def priors(table: Table) -> tuple[Prior, ...]:
    """Those that say about as much as the first measurement does."""
    first, guesses, found = table.time == 0, table.dataset.latest_measurements().cpu().numpy(), []
    for i in (i for i in table.position if i not in table.system.floating):
        starts, errors = (values[first & np.isfinite(table.x[:, i]), i] for values in (table.x, guesses - table.x))
        if len(starts) >= FEWEST and 0 < starts.std() < 2 * errors.std():
            found.append(Prior(i, float(starts.mean()), float(starts.std())))
    return tuple(found)


def terms(table: Table) -> tuple[tuple[Error, ...], float, np.ndarray]:
    """The terms of the errors, the delay, and the errors without them."""
    found, delays, residuals = [], [], []
    speeds = table.x[:, table.velocity] @ np.array(table.system.H)[:, table.position].T if table.velocity else None
    for channel, errors in enumerate(table.dataset.measurement_errors.cpu().numpy().T):
        features: dict = {None: np.ones(len(errors))} | {i: table.u[:, i] for i in table.linear}
        if speeds is not None and np.nan_to_num(speeds[:, channel]).any():
            features["delay"] = -speeds[:, channel]
        gains, rest = explained(errors, features, table.blocks)
        delays += [gains.pop("delay", 0.0)] if "delay" in features else []
        found += [Error(channel, name, gain) for name, gain in gains.items()]
        residuals.append(rest)
    return tuple(found), float(np.mean(delays or 0)), np.column_stack(residuals)


def rounding(table: Table) -> float:
    """The step that every channel moves by, if it is about as large as their jitter. Zero otherwise."""
    moves = np.diff(table.dataset.tracks.observations.cpu().numpy(), axis=0, prepend=np.nan)
    moves[table.time == 0] = np.nan
    bends = np.abs(np.diff(moves, axis=0))
    moves, bends = np.abs(moves[moves != 0]), bends[np.isfinite(bends)]
    if np.isfinite(moves).sum() < FEWEST or not len(bends):
        return 0.0
    step = float(np.nanmin(moves))
    is_on_grid = not (np.abs(moves / step - np.rint(moves / step)) > 1e-3).any()
    return step if is_on_grid and np.median(bends) <= 2 * step else 0.0


def polar(table: Table, errors: np.ndarray) -> tuple[float, ...]:
    rows, count = channels_of(table.system, table.position), len(table.position)
    if table.system.floating or -1 in rows or count not in (2, 3):
        return ()
    known = np.isfinite(errors[:, rows].sum(1) + table.x[:, table.position].sum(1))
    known &= table.x[:, table.position[:2]].any(1)
    if known.sum() < FEWEST:
        return ()
    p, e = (np.pad(part[known], ((0, 0), (0, 3 - count))) for part in (table.x[:, table.position], errors[:, rows]))
    distance, along, side = np.linalg.norm(p, axis=1), unit_of(p), unit_of(sideways(p))
    parts = [(e * along).sum(1), *((e * axis).sum(1) / distance for axis in (side, np.cross(along, side)))]
    deviations, plain = spread(np.column_stack(parts[:count]), 0.0), spread(e[:, :count], 0.0)
    reach = np.column_stack([np.ones(len(e)), *[distance] * (count - 1)])
    fits = _surprise(np.column_stack(parts[:count]) * reach, deviations * reach) < _surprise(e[:, :count], plain) - 0.1
    return tuple(deviations.tolist()) if fits else ()


def _surprise(errors: np.ndarray, deviations: np.ndarray) -> float:
    """The mean negative log likelihood under Student's t, up to a constant."""
    return float((np.log(deviations) + 2.5 * np.log1p((errors / deviations) ** 2 / 4)).sum(1).mean())
