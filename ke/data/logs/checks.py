"""Mistakes that leave every cell valid, and would still give a useless filter."""

import itertools

import numpy as np
import torch

from ke.data.logs.log import Log
from ke.data.logs.rows import Rows
from ke.data.logs.state_space import StateSpace
from ke.errors import InputError
from ke.filters.angles import wrapped
from ke.filters.system import System

_SAMPLE = 50_000
_MARKS = [sign * value for sign in (1, -1) for value in (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999)]


def marks_of_no_value(log: Log) -> list[str]:
    """A remark if a column's extreme looks like -9999, or like the 0 of a receiver without a fix."""
    columns = [*log.problem.truth, *log.problem.observed, *log.problem.inputs]
    for name, values in zip(columns, [*log.rows.truth.T, *log.rows.measurements.T, *log.rows.inputs.T], strict=True):
        values = values[~np.isnan(values)]
        for extreme in (values.min(), values.max()) if len(values) else ():
            count = np.count_nonzero(values == extreme)
            if len(values) - count > 10 and ((count > 2 and name not in log.problem.inputs) or extreme in _MARKS):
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
    what, path = ("truth", rows.truth[:, 0]) if log.problem.truth else ("measurement", rows.measurements[:, 0])
    in_time, in_file = np.abs(np.diff(path))[~rows.first[1:]], np.abs(np.diff(path[log.row_of_cell]))
    if min(np.isfinite(in_time).sum(), np.isfinite(in_file).sum()) > 10:
        if np.nanmedian(in_time) > 10 * np.nanmedian(in_file) > 0:
            return [f"Warning: in order of time the {what} jumps about, as if tracks were mixed. Check `track`."]
    return []


def measurement_errors(states: np.ndarray, inputs: np.ndarray, system: System, measurements: np.ndarray) -> np.ndarray:
    """Against the truth. NaN for a channel that depends on a component without it."""
    truth, u = torch.from_numpy(states), torch.from_numpy(inputs)
    expected = [system.observe(truth.nan_to_num(stand_in), u) for stand_in in (0.0, 1.0)]
    errors = wrapped(torch.from_numpy(measurements) - expected[0], system.measurement_periods)
    return torch.where(expected[0] == expected[1], errors, torch.nan).numpy()


def poor_model(train: Rows, space: StateSpace, system: System) -> list[str]:
    """Remarks on a model that suits the columns but cannot do well. `train` has a column for each component."""
    rows, score = train[:_SAMPLE], list(space.score)
    for i, values in zip(score, rows.truth[:, score].T, strict=True):
        if len(np.unique(values[~np.isnan(values)])) == 1:
            return [f"Warning: {space.names[i]} never changes, so its noise cannot be estimated. Leave it out."]
    rows = rows[~np.isnan(np.delete(rows.truth, space.hidden, axis=1)).any(axis=1)]
    if len(rows) < 10 or system.defines("start") or not space.given:
        return []
    truth, u = torch.from_numpy(rows.truth).nan_to_num(), torch.from_numpy(rows.inputs)
    misses = wrapped(system.first_state(system.observe(truth, u), u) - truth, system.state_periods).abs().numpy()
    moves = np.abs(np.diff(rows.truth, axis=0))
    for i in sorted({*score} - {*space.rates.values()}):
        if np.median(misses[:, i]) > (10 if system.model else 100) * np.median(moves[:, i]) > 0:
            remedy = "Score only what is read, or move the origin to the tracks"
            return [
                f"Warning: a track starts at pinv(H) z, which misses {space.names[i]} by about "
                f"{np.median(misses[:, i]):.2g}. {'Define `start` in the model' if system.model else remedy}."
            ]
    return []


def check_columns(log: Log, rows: Rows, space: StateSpace, system: System) -> list[str]:
    """Raises where the columns are certainly not what the problem says, and remarks where they may not be."""
    rows, problem, step = rows[:_SAMPLE], log.problem, system.dt
    truth, periods = dict(zip(space.given, rows.truth.T, strict=True)), system.state_periods or [0.0] * system.n
    named = space.named and len(problem.truth) >= len(problem.observed)
    if named:
        _check_order(log, rows)
        if _has_other_units(log, rows):  # `sensor_checks` says so, and the rates below would mislead
            return []
    half = len(problem.observed) // 2
    if named and space.rates and half and len(problem.truth) == 2 * half == len(problem.observed):
        pairs = [(rows.rate(truth[i], step, periods[i]), truth[i + half]) for i in range(half)]
        if _fit(pairs)[1] > 0.95 and abs(_fit(pairs)[0] / step - 1) < 0.1:
            raise InputError(
                f"{problem.name}: {problem.truth[half]} is the velocity of {problem.truth[0]}, but {problem.motion} "
                "takes every observed column for a position. For a sensor that reads velocities, give F and H."
            )
    given = {i: j for i, j in space.rates.items() if {i, j} <= truth.keys() and i not in space.rates.values()}
    if not given:
        return []
    pairs = [(rows.rate(truth[i], step, periods[i]), system.F[i][j] * truth[j]) for i, j in given.items()]
    slope, correlation = _fit(pairs)
    swapped = any(_fit([(rate, other)])[1] > _fit([(rate, own)])[1] + 0.1 for rate, own in pairs for _, other in pairs)
    position, velocity = (space.names[i] for i in next(iter(given.items())))
    if named and not swapped and abs(correlation) > 0.9 and not 0.7 < slope < 1.4:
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


def _has_other_units(log: Log, rows: Rows) -> bool:
    for i in range(len(log.problem.observed)):
        pair = np.array([rows.measurements[:, i], rows.truth[:, i]])
        pair = pair[:, ~np.isnan(pair).any(axis=0)]
        y, x = pair - pair.sum(axis=1, keepdims=True) / max(pair.shape[1], 1)
        slope, correlation = _fit([(y, x)])
        if abs(correlation) > 0.95 and not 0.5 < slope < 2:
            return True
    return False


def _fit(pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    """The slope of y = slope x, and its correlation, for pairs (y, x). Both are NaN if nothing moves."""
    y, x = np.concatenate(pairs, axis=1)
    y, x = y[np.isfinite(x + y)], x[np.isfinite(x + y)]
    if len(x) < 10 or not x.any() or not y.any():
        return np.nan, np.nan
    return x @ y / (x @ x), x @ y / np.sqrt(x @ x) / np.sqrt(y @ y)
