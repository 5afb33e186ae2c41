"""A Segway's drives around a campus, measured by consumer GPS: the NCLT dataset."""

import shlex
from pathlib import Path

import numpy as np

from ke.data.benchmark import Benchmark, Splits
from ke.data.differences import velocities
from ke.data.drive import Drive, read_drive
from ke.errors import InputError
from ke.filters.system import System
from ke.filters.tracks import Tracks

GPS_RATE = 5.0

Track = tuple[np.ndarray, np.ndarray]  # states and measurements


class NCLT(Benchmark):
    """Real GPS fixes against a surveyed path, with the outages and outliers left in.

    Args:
        path: The folder that holds sensor_data/<date>/gps.csv and ground_truth/groundtruth_<date>.csv.
        rate: Steps a second, up to the receiver's 5.
    """

    name = "nclt"

    def __init__(self, path: str = "data/NCLT", rate: float = 1.0) -> None:
        super().__init__()
        if not 0 < rate <= GPS_RATE:
            raise InputError(f"rate must be above 0 and at most {GPS_RATE:g} Hz, the GPS receiver's own, not {rate}.")
        self.save_hyperparameters(logger=False)
        self.path = path
        self.rate = rate
        self.system = System.constant_velocity(2, dt=1 / rate)
        self.description = (
            "The state is a two-wheeled robot's position and velocity on a campus, [north, east, v north, v east], in "
            f"metres and metres a second, one step every {1 / rate:g} s. The measurement is [north, east] from a "
            "consumer GPS receiver. Its error is usually a few metres and drifts slowly, but near buildings it can "
            "reach hundreds of metres, and indoors the measurements stop for minutes. The robot moves at walking pace, "
            "with stops and turns."
        )

    def load(self) -> Splits:
        files = find_drives(Path(self.path).expanduser())
        dates, drives = list(files), [read_drive(gps, truth, self.rate) for gps, truth in files.values()]
        from_start = {}
        if len(drives) < 3:
            shares = (0.0, 0.6), (0.6, 0.8), (0.8, 1.0)
            splits = [[_track(drive, *share) for drive in drives] for share in shares]
            if all(map(any, splits)):  # or else the drives are refused below
                from_start = {"validation": _from_start(drives, *shares[1]), "test": _from_start(drives, *shares[2])}
            how = f"too few drives to split by drive, so {' and '.join(dates)} cut in time"
            how += ": the first 60% trains, the next 20% validates and the last 20% tests"
        else:
            held = max(1, round(len(drives) / 9))  # all 27 drives split into 21, 3 and 3
            parts = slice(-2 * held), slice(-2 * held, -held), slice(-held, None)
            splits = [[_track(drive) for drive in drives[part]] for part in parts]
            how = f"{len(drives)} of 27 drives, split by drive: train on the first {len(drives) - 2 * held}; "
            how += f"validate on {', '.join(dates[parts[1]])}; test on {', '.join(dates[parts[2]])}"
        usable = [[track for track in split if track is not None] for split in splits]
        if not all(usable):
            raise InputError(
                f"The drives in {self.path} are too short to split at {self.rate:g} Hz. Times must be in microseconds."
            )
        train, validation, test = map(Tracks.from_arrays, usable)
        return Splits(train, validation, test, f"NCLT at {self.rate:g} Hz, {how}.", from_start)


def find_drives(folder: Path) -> dict[str, tuple[Path, Path]]:
    """Each date's GPS file and truth file, in order of date."""
    gps: dict[str, Path] = {}
    truth: dict[str, Path] = {}
    # An archive gives <date>/gps.csv wherever it is unpacked, so look a few folders deep. The shallowest copy wins.
    for depth in "*/*/", "*/", "":
        gps |= {file.parent.name[:10]: file for file in sorted(folder.glob(f"{depth}????-??-??*/gps.csv"))}
        truth |= {file.stem[-10:]: file for file in sorted(folder.glob(f"{depth}groundtruth_????-??-??.csv"))}
    dates = sorted(gps.keys() | truth.keys())
    if not dates:
        raise InputError(
            f"No NCLT drives in {folder}. Run `{_download(folder)}`, or set --data.path to the folder that holds "
            "sensor_data/<date>/gps.csv and ground_truth/groundtruth_<date>.csv."
        )
    for date in dates:
        if date not in gps or date not in truth:
            lack = f"a gps.csv but no groundtruth_{date}.csv" if date in gps else "its truth but no gps.csv"
            raise InputError(f"The drive of {date} has {lack}. Run `{_download(folder)} --dates {date}`.")
    return {date: (gps[date], truth[date]) for date in dates}


def _download(folder: Path) -> str:
    return f"python train.py download nclt --out {shlex.quote(str(folder))}"


def _track(drive: Drive, start: float = 0.0, stop: float = 1.0, lead_in: bool = False) -> Track | None:
    """A share of a drive, from its first measurement on. None if that leaves nothing to score.

    With `lead_in`, the earlier part of the drive comes with it, without its truth.
    """
    first = round(start * len(drive.times))
    steps = np.arange(0 if lead_in else first, round(stop * len(drive.times)))
    steps = steps[np.logical_or.accumulate(~np.isnan(drive.measurements[steps, 0]))]
    truth = np.where((steps >= first)[:, None], drive.truth[steps], np.nan)
    if np.count_nonzero(~np.isnan(truth[:, 0])) < 2:
        return None
    # Differences are taken after the cut, so that no velocity uses a position from another split.
    return np.hstack([truth, velocities(truth, drive.times[steps])]), drive.measurements[steps]


def _from_start(drives: list[Drive], start: float, stop: float) -> Tracks:
    tracks = Tracks.from_arrays(filter(None, (_track(drive, start, stop, lead_in=True) for drive in drives)))
    return tracks.counting(tracks.has_truth[:, 0].nonzero()[:, 0])
