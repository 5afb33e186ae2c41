"""Finds a log's usual time step, and whether its rows lie on an even grid apart from rounding."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ke.data.logs.rows import Rows
from ke.errors import InputError

CLOSE = 1e-4  # as a share of a step: the floating-point error allowed in a time
_PAUSE = 1000  # steps without a row; a prediction over more says nothing, and would swamp every other error


def spacings(ticks: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, float]:
    """The time since the row before, and the most that rounding can have added to it or taken from it."""
    is_integer = ticks.dtype.kind == "i"
    spans = np.diff(ticks if is_integer else ticks.astype(float), prepend=ticks[0])
    spans[first] = 0
    float_error = 0.0 if is_integer else 2 * float(np.spacing(np.abs(ticks).max()))
    if is_integer:
        digits = str(np.gcd.reduce(spans))
        return spans.astype(float), 10.0 ** (len(digits) - len(digits.rstrip("0")))
    for scale in 10.0 ** np.arange(13):  # times that were written with few decimals get their exact spacings back
        if 2 * float_error * scale < 1 and all(
            _are_integers(part * scale, float_error * scale) for part in (spans[:1000], spans)
        ):
            return np.rint(spans * scale) / scale, 1 / scale
    return spans, float_error


def _are_integers(values: np.ndarray, tolerance: float) -> bool:
    nearest = np.rint(values)
    return bool(((np.abs(values - nearest) <= tolerance) & ((nearest > 0) | (values == 0))).all())


def median_step(rows: Rows) -> float:
    return float(np.quantile(rows.dt[~rows.first], 0.5, method="lower"))


def cut_at_pauses(rows: Rows, step: float, remarks: list[str]) -> Rows:
    pauses = ~rows.first & (rows.dt > _PAUSE * step)
    if pauses.any():
        remarks.append(f"A track starts again after each of {pauses.sum()} pauses of over {_PAUSE} steps.")
    return rows.cut(pauses)


def on_grid(rows: Rows, rounding: float) -> tuple[Rows, float]:
    """The rows and their step. If every spacing is an integer number of steps, dt is made exactly that."""
    spans = rows.dt[~rows.first]
    short = np.quantile(spans, 0.1, method="lower")  # not the median, since most rows may have been dropped
    counts = np.maximum(np.rint(spans / spans[np.abs(spans / short - 1) < 0.4].mean()), 1)
    mean = spans.sum() / counts.sum()
    rounding = slack(rounding, mean)
    worst = np.abs(spans - counts * mean).max()
    if worst <= 2 * max(rounding, CLOSE * mean):
        tolerance = max(rounding, worst) * rows.first.sum() / counts.sum() + 1e-12 * mean
        for step in _simple_numbers(float(mean), tolerance):
            misses = np.zeros(len(rows))
            misses[~rows.first] = spans - counts * step
            drift = misses.cumsum()
            drift -= drift[rows.first][rows.track]  # rounding does not add up along a track, as jitter would
            worst = np.abs(misses).max()
            if worst <= CLOSE * step or (worst < 0.999 * rounding and np.abs(drift).max() <= 2 * rounding):
                dt = np.full(len(rows), step)
                dt[~rows.first] = counts * step
                return replace(rows, dt=dt), step
    return rows, float(f"{median_step(rows):.9g}")


def slack(rounding: float, step: float) -> float:
    """The rounding error to allow. Times as coarse as the step itself, such as frame numbers, count as exact."""
    return rounding if rounding <= step / 8 else 0.0


def _simple_numbers(value: float, tolerance: float) -> Iterator[float]:
    """Numbers within the tolerance of the value, fewest digits first. 1/30 counts as simple as 30."""
    for digits in range(1, 16):
        near = float(f"{value:.{digits}g}"), 1 / float(f"{1 / value:.{digits}g}")
        yield from (number for number in near if abs(number - value) <= tolerance)


def check_step(name: object, step: float, fitted: float, kinematic: bool = True) -> None:
    """Refuses a log whose step is far from the fitted one. In another unit of time it would be filtered wrongly."""
    if not (1 / 200 < step / fitted < 200 if kinematic else abs(step / fitted - 1) <= CLOSE):
        raise InputError(
            f"the rows of {name} are {step:g} apart in time, but the filter was fitted for a step of {fitted:g}. "
            "If the unit differs, convert the times or set `time_unit`."
        )
