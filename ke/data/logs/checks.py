"""Mistakes that leave every cell valid, and would still give a useless filter."""

import itertools

import numpy as np

from ke.data.logs.log import Log
from ke.data.logs.motion import Motion
from ke.data.logs.rows import Rows
from ke.errors import InputError

_SAMPLE = 50_000
_LONG_OUTAGE = 20  # rows
_MARKS = [sign * value for sign in (1, -1) for value in (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)]


def marks_of_no_value(log: Log) -> list[str]:
    """A remark if a column's extreme looks like -9999, or like the 0 of a receiver without a fix."""
    columns = [*log.problem.truth, *log.problem.observed]
    for name, values in zip(columns, [*log.rows.truth.T, *log.rows.measurements.T], strict=True):
        values = values[~np.isnan(values)]
        for extreme in values.min(), values.max():
            count = np.count_nonzero(values == extreme)
            if len(values) - count > 10 and (count > 2 or extreme in _MARKS):
                rest = values[values != extreme]
                if np.abs(rest - extreme).min() > np.ptp(rest) * (0.1 if extreme in _MARKS else 1) > 0:
                    return [
                        f"Warning: {name} is {extreme:g}, far from its other values, in {count} of its rows. "
                        f"If that marks no value, add `missing: {extreme:g}` to the problem."
                    ]
    return []


def mixed_tracks(log: Log) -> list[str]:
    """A remark if the truth is far smoother in the file's order than in order of time."""
    rows = log.rows
    in_time = np.abs(np.diff(rows.truth[:, 0]))[~rows.first[1:]]
    in_file = np.abs(np.diff(rows.truth[log.row_of_cell, 0]))
    if min(np.isfinite(in_time).sum(), np.isfinite(in_file).sum()) > 10:
        if np.nanmedian(in_time) > 10 * np.nanmedian(in_file) > 0:
            return ["Warning: in order of time the truth jumps about, as if tracks were mixed. Check `track`."]
    return []


def poor_model(train: Rows, motion: Motion) -> list[str]:
    """Remarks on a model that suits the columns but cannot do well. `train` holds whole states."""
    rows, score = train[:_SAMPLE], list(motion.score)
    for i, values in zip(score, rows.truth[:, score].T, strict=True):
        if len(np.unique(values[~np.isnan(values)])) == 1:
            return [f"Warning: {motion.names[i]} never changes, so its noise cannot be estimated. Leave it out."]
    rows = rows[~np.isnan(rows.truth).any(axis=1)]
    if len(rows) < 10:
        return []
    misses = np.abs(rows.truth @ (np.linalg.pinv(motion.H) @ motion.H).T - rows.truth)
    moves = np.abs(np.diff(rows.truth, axis=0))
    for i in sorted({*score} - {*motion.rates.values()}):
        if np.median(misses[:, i]) > 100 * np.median(moves[:, i]) > 0:
            return [
                f"Warning: a track starts at pinv(H) z, which misses {motion.names[i]} by about "
                f"{np.median(misses[:, i]):.2g}. Score only what is read, or move the origin to the tracks."
            ]
    return []


def long_outages(train: Rows, motion: Motion) -> list[str]:
    """A remark if the score will mostly measure coasting, which no filter step can change."""
    rows = train[:_SAMPLE]
    index = np.arange(len(rows))
    latest = np.maximum.accumulate(np.where(np.isnan(rows.measurements).all(axis=1), 0, index))
    errors = np.nansum((rows.measurements[latest] - rows.truth @ motion.H.T) ** 2, axis=1)
    lost = errors[index - latest > _LONG_OUTAGE].sum()
    if not (motion.kinematic and motion.rates and lost > errors.sum() / 2):
        return []
    return [
        f"Warning: outages of over {_LONG_OUTAGE} rows hold {lost / errors.sum():.0%} of the latest measurement's squared "
        "error, and a filter can only coast through them. Try an F that damps the velocity, or empty the truth there."
    ]


def check_columns(log: Log, rows: Rows, motion: Motion, F: np.ndarray, step: float) -> list[str]:
    """Raises where the columns are certainly not what the problem says, and remarks where they may not be."""
    rows, problem = rows[:_SAMPLE], log.problem
    truth = dict(zip(motion.given, rows.truth.T, strict=True))
    if motion.named:
        _check_order(log, rows)
        if remarks := _other_units(log, rows):
            return remarks
    half = len(problem.observed) // 2
    if motion.named and motion.rates and half and len(problem.truth) == 2 * half == len(problem.observed):
        pairs = [(rows.rate(truth[i], step), truth[i + half]) for i in range(half)]
        if _fit(pairs)[1] > 0.95 and abs(_fit(pairs)[0] / step - 1) < 0.1:
            raise InputError(
                f"{problem.name}: {problem.truth[half]} is the velocity of {problem.truth[0]}, but {problem.motion} "
                "takes every observed column for a position. For a sensor that reads velocities, give F and H."
            )
    given = {i: j for i, j in motion.rates.items() if j in truth and i not in motion.rates.values()}
    if not given:
        return []
    pairs = [(rows.rate(truth[i], step), F[i, j] * truth[j]) for i, j in given.items()]
    slope, correlation = _fit(pairs)
    swapped = any(_fit([(rate, other)])[1] > _fit([(rate, own)])[1] + 0.1 for rate, own in pairs for _, other in pairs)
    position, velocity = (motion.names[i] for i in next(iter(given.items())))
    if motion.named and not swapped and abs(correlation) > 0.9 and not 0.7 < slope < 1.4:
        raise InputError(
            f"{log.name}: {position} changes {slope:.3g} times as fast as {velocity} says. Set `time_unit` if time is "
            "not in seconds, or list only the positions under `truth`."
        )
    if swapped or correlation < 0.2 or slope < 0.5 or slope > 2:
        return [f"Warning: {position} does not change as {velocity} and F say. Check the order of `truth`."]
    return []


def _check_order(log: Log, rows: Rows) -> None:
    def distance(channel: int, column: int) -> float:
        gaps = np.abs(rows.measurements[:, channel] - rows.truth[:, column])
        return float(np.nanmedian(gaps)) if np.isfinite(gaps).sum() > 10 else np.nan

    truth, observed = log.problem.truth, log.problem.observed
    own = [distance(i, i) for i in range(len(observed))]
    for i, j in itertools.combinations(range(len(observed)), 2):
        if own[i] > 5 * distance(i, j) and own[j] > 5 * distance(j, i):
            raise InputError(
                f"{log.problem.name}: {observed[i]} follows {truth[j]} and {observed[j]} follows {truth[i]}. "
                "List `truth` and `observed` in the same order."
            )


def _other_units(log: Log, rows: Rows) -> list[str]:
    for i, name in enumerate(log.problem.observed):
        pair = np.array([rows.measurements[:, i], rows.truth[:, i]])
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        y, x = pair - pair.sum(axis=1, keepdims=True) / max(pair.shape[1], 1)
        slope, correlation = _fit([(y, x)])
        if abs(correlation) > 0.95 and not 0.5 < slope < 2:
            return [f"Warning: {name} moves {slope:.3g} times as far as {log.problem.truth[i]}. Check their units."]
    return []


def _fit(pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """The slope of y = slope x, and its correlation, for pairs (y, x). Both are NaN if nothing moves."""
    y, x = np.concatenate(pairs, axis=1)
    y, x = y[np.isfinite(x + y)], x[np.isfinite(x + y)]
    if len(x) < 10 or not x.any() or not y.any():
        return np.nan, np.nan
    return x @ y / (x @ x), x @ y / np.sqrt(x @ x) / np.sqrt(y @ y)
