"""One NCLT drive: its GPS fixes and its true path, on common steps."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ke.data.table import Table, read_table
from ke.errors import InputError

# The origin of the dataset's local frame, and the Earth's equatorial and polar radii in metres.
LATITUDE, LONGITUDE = math.radians(42.293227), math.radians(-83.709657)
EQUATORIAL, POLAR = 6378135.0, 6356750.0

FURTHEST_FIX = 0.5  # seconds between a step and the fix that may stand for it
LONGEST_TRUTH_GAP = 3.0  # seconds; a straight line across a longer gap is not truth


@dataclass(frozen=True)
class Drive:
    times: np.ndarray  # (steps,), seconds
    truth: np.ndarray  # (steps, 2), north and east in metres; NaN where unknown
    measurements: np.ndarray  # (steps, 2); NaN in an outage


def read_drive(gps_file: Path, truth_file: Path, rate: float) -> Drive:
    """Reads a drive at `rate` steps a second, from the first to the last GPS fix that has ground truth.

    A step takes the one fix nearest to it, unchanged, and the truth at that fix's own time stamp. So no measurement
    mixes in a later one, and none is late against its truth; the price is a little jitter in the length of a step.
    """
    fix_times, fixes = read_fixes(gps_file)
    truth_times, truth = read_truth(truth_file)
    covered = ~np.isnan(interpolate(fix_times, truth_times, truth)[:, 0])
    if not covered.any():
        raise InputError(f"{gps_file} and {truth_file} do not overlap in time. Are they from the same drive?")
    fix_times, fixes = fix_times[covered], fixes[covered]

    steps = np.rint((fix_times - fix_times[0]) * rate).astype(int)
    times = fix_times[0] + np.arange(steps[-1] + 1) / rate
    offsets = np.abs(fix_times - times[steps])
    nearest_first = np.argsort(offsets, kind="stable")
    chosen = nearest_first[np.unique(steps[nearest_first], return_index=True)[1]]
    chosen = chosen[offsets[chosen] <= FURTHEST_FIX]

    measurements = np.full((len(times), 2), np.nan)
    measurements[steps[chosen]] = fixes[chosen]
    times[steps[chosen]] = fix_times[chosen]
    return Drive(times, interpolate(times, truth_times, truth), measurements)


def read_fixes(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times (seconds) and local positions of the 3D fixes in a gps.csv."""
    table = read_table(file, widths=(8,))  # microseconds, mode, satellites, latitude, longitude, altitude, track, speed
    table.require(np.isin(table.values[:, 1], (0, 1, 2, 3)), "the fix mode in column 2 must be 0, 1, 2 or 3")
    table = table.where(table.values[:, 1] == 3)  # rows of mode 2 mostly repeat these
    times, angles = _series(table, [3, 4], "3D fixes (mode 3)")
    in_degrees = (np.abs(table.values[:, 3:5]) > (math.pi / 2, math.pi)).any(axis=1)
    table.require(~in_degrees, "the latitude and longitude must be in radians")
    d = (EQUATORIAL * math.cos(LATITUDE)) ** 2 + (POLAR * math.sin(LATITUDE)) ** 2
    radii = (EQUATORIAL * POLAR) ** 2 / d**1.5, EQUATORIAL**2 / math.sqrt(d) * math.cos(LATITUDE)
    return times, np.sin(angles - (LATITUDE, LONGITUDE)) * radii


def read_truth(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """The times (seconds) and positions in a groundtruth_<date>.csv."""
    table = read_table(file, widths=(7,))  # microseconds, north, east, down, roll, pitch, yaw
    return _series(table, [1, 2], "positions")


def interpolate(times: np.ndarray, known_times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The truth at `times`: NaN before it starts, after it ends and inside its gaps."""
    result = np.column_stack([np.interp(times, known_times, axis, left=np.nan, right=np.nan) for axis in known.T])
    before = (np.searchsorted(known_times, times, side="right") - 1).clip(min=0)
    after = np.searchsorted(known_times, times, side="left").clip(max=len(known_times) - 1)
    result[known_times[after] - known_times[before] > LONGEST_TRUTH_GAP] = np.nan
    return result


def _series(table: Table, columns: list[int], what: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have values in `columns`, in order of time, each time once."""
    table = table.where(~np.isnan(table.values[:, columns]).any(axis=1))
    if len(table.values) < 2:
        raise InputError(f"{table.file} has fewer than two {what}.")
    table.require(np.isfinite(table.values[:, [0, *columns]]).all(axis=1), "a value is missing or infinite")
    seconds = table.values[:, 0] / 1e6
    table.require(np.abs(seconds - np.median(seconds)) < 86400, "the time is over a day from the rest of the drive")
    times, first = np.unique(seconds, return_index=True)
    if len(times) < len(seconds) / 2:
        table.require(np.isin(np.arange(len(seconds)), first), "times repeat, as if a spreadsheet had rounded them")
    return times, table.values[first][:, columns]
