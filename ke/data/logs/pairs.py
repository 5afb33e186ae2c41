"""Truth in files of its own, on a clock of its own."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from ke.data.logs.geodetic import coordinates
from ke.data.logs.labels import read_tracks
from ke.data.logs.log import Log, read_log
from ke.data.logs.names import find, key, listed
from ke.data.logs.problem import Problem
from ke.data.logs.sources import files_in, open_files, read_sheet, wildcards
from ke.data.logs.steps import CLOSE
from ke.errors import InputError

_HOLE = 2.5  # times the truth's usual spacing, so one dropped row is bridged and two are not


def is_named_truth(name: str) -> bool:
    return re.search(r"truth|true|mocap|(?<![a-z])(gt|ref|reference|rtk)(?![a-z])", name.lower()) is not None


def check_unpaired(files: list[Path], problem: Problem) -> None:
    """Refuses a folder of measurements beside their truth, where each file would be a track and its own truth."""
    folders = {file.parent for file in files if not is_named_truth(file.stem)}
    truths = [file for file in files if is_named_truth(file.stem) and file.parent in folders]
    if truths and not problem.readings_file:
        header = {*map(key, next(open_files(truths, problem)).header)}
        if problem.truth in ((), problem.observed) or not {*map(key, problem.observed)} <= header:
            raise InputError(
                f"{truths[0]} looks like the truth of a file beside it: name the two under readings_file and "
                f"truth_file. If it holds measurements too, add `readings_file: '*{truths[0].suffix}'`."
            )


def with_truth(log: Log, folder: Path) -> Log:
    """The log of all readings files, with the truth at each row's time."""
    problem, rows, remarks = log.problem, log.rows, log.sheet.remarks
    if not folder.is_dir():
        raise InputError(f"truth_file needs a folder as --data.path, and {folder} is a file")
    partners, periods = _partners(log, folder), _periods(log)
    rows_of_file = _grouped(log.sheet.file_of_row[rows.cell])
    truth, apart = np.full((len(rows), len(problem.truth)), np.nan), []
    names, name_of_cell = read_tracks(log.sheet, problem.track) if problem.track else ([], np.zeros(0, int))
    for file, indices in itertools.groupby(sorted(partners.keys() & rows_of_file), partners.__getitem__):
        other = _read_truth(file, problem)
        _check_units(log, other)
        theirs, values, tracks = _clock(other), other.rows.measurements, _grouped(other.rows.label)
        by_name = {other.labels[label]: chosen for label, chosen in tracks.items()}
        remarks += [remark for remark in other.sheet.remarks if remark not in remarks][: len(remarks) < 3]
        for index in indices:
            own = rows_of_file[index]
            times = _clock(log, own)
            if other.problem.track:
                ours = _grouped(name_of_cell[rows.cell[own]])
                pairs = [(chosen, by_name[names[name]]) for name, chosen in ours.items() if names[name] in by_name]
            else:
                pairs = [(np.arange(len(own)), tracks[0])]
            for here, there in pairs:
                truth[own[here]] = interpolated(times[here], theirs[there], values[there], periods)
            if np.isnan(truth[own]).all():
                unit = " s" * log.in_seconds
                spans = (f"runs from {part.min():.13g} to {part.max():.13g}{unit}" for part in (times, theirs))
                apart.append(f"{log.sheet.files[index]} {next(spans)}, and {file} {next(spans)}")
    if np.isnan(truth).all():
        remedy = "Check time_unit and truth_time_unit, or put both on one clock."
        cause = f"{apart[0]}. {remedy}" if apart else "the files that have a truth file have only empty rows"
        raise InputError(f"no measurement lies within the truth's times: {cause}")
    count, covered = len(partners), (~np.isnan(truth).all(axis=1)).sum()
    remarks.append(f"In {count} pair{'s' * (count > 1)} of files, the truth covers {covered} of {len(rows)} rows")
    remarks[-1] += f" ({covered / len(rows):.1%}), and is interpolated to their times."
    if alone := [file for index, file in enumerate(log.sheet.files) if index not in partners]:
        remarks.append(f"Warning: there is no truth file for {listed(alone, 3)}.")
    if apart:
        remarks.append(f"Warning: in {len(apart)} of the pairs the times do not overlap: {apart[0]}.")
    return replace(log, rows=replace(rows, truth=truth))


def interpolated(at: np.ndarray, times: np.ndarray, values: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Linearly, and the short way round for a column with a period. NaN outside the times, and in a hole."""
    found = np.full((len(at), values.shape[1]), np.nan)
    for i, (column, period) in enumerate(zip(values.T, periods, strict=True)):
        known, column = times[~np.isnan(column)], column[~np.isnan(column)]  # it may have a slower rate than the file
        if len(known) < 2:
            continue
        usual, later = np.median(np.diff(known)), np.searchsorted(known, at).clip(1, len(known) - 1)
        since, span, change = at - known[later - 1], known[later] - known[later - 1], column[later] - column[later - 1]
        change = change - period * np.rint(change / period) if period else change
        inside = (since >= 0) & (since <= span) & (span <= _HOLE * usual)
        found[:, i] = np.where(inside, column[later - 1] + change * since / np.maximum(span, 1e-300), np.nan)
        for end in later - 1, later:  # a hole's edges are known
            found[:, i] = np.where(np.abs(at - known[end]) <= CLOSE * usual, column[end], found[:, i])
    return found


def _partners(log: Log, folder: Path) -> dict[int, Path]:
    """For the readings files by number: the truth file that is named alike, or else the one that serves the folder."""
    ours, theirs = str(log.problem.readings_file), str(log.problem.truth_file)
    readings = [wildcards(Path(name), ours) or () for name in log.sheet.files]
    truths = {wildcards(file, theirs) or (): file for file in files_in(folder, theirs)}
    taken, counts = {*readings}, Counter(parts[0] for parts in readings)
    by_folder: dict[str, list[tuple[str, ...]]] = {}
    for parts in truths:
        by_folder.setdefault(parts[0], []).append(parts)
    partners = {}
    for index, (name, parts) in enumerate(zip(log.sheet.files, readings, strict=True)):
        beside = by_folder.get(parts[0], [])
        if parts in truths:
            partners[index] = truths[parts]
        elif len(beside) > 1 and len(parts) != len(beside[0]):
            raise InputError(f"{name} has {len(beside)} truth files beside it: give both patterns a * for the run")
        elif len(beside) == 1 and beside[0] not in taken:
            is_of_no_other_run = len(parts) == 1 or {*beside[0][1:]} <= {"", *parts[1:]}
            is_folder_of_run = counts[parts[0]] == 1 and Path(parts[0]) != folder
            if is_of_no_other_run or is_folder_of_run:
                partners[index] = truths[beside[0]]
    if not partners and by_folder.keys() & counts:
        raise InputError(
            f"the * of {ours} and of {theirs} stand for other runs in {folder}: if one file is the truth of all, "
            "give its entire name as truth_file"
        )
    if not partners:
        raise InputError(f"no file like {theirs} is in the same folder as one like {ours}, under {folder}")
    return partners


def readings_in(path: Path, problem: Problem) -> list[Path]:
    """The files with the measurements. A pattern such as *.csv leaves out those of the truth."""
    files = files_in(path, problem.readings_file)
    if problem.truth_file and path.is_dir():
        files = [file for file in files if wildcards(file, problem.truth_file) is None]
        if not files:
            raise InputError(f"every file like {problem.readings_file} in {path} is also one like {problem.truth_file}")
    return files


def _read_truth(file: Path, problem: Problem) -> Log:
    """As the measurements of a log of its own."""
    clock = {"time": problem.truth_time or problem.time, "time_unit": problem.truth_time_unit or problem.time_unit}
    own = replace(problem, observed=problem.truth, truth=(), inputs=(), held=(), split=None, group=None, **clock)  # type: ignore[arg-type]
    (source,) = open_files([file], own)
    if own.track and not own.track.isdecimal() and find(own.track, source.header, source.name) is None:
        own = replace(own, track=None)
    return read_log(*read_sheet([source], own, truth=False))


def _check_units(log: Log, truth: Log) -> None:
    if log.in_seconds != truth.in_seconds:
        lacking, name = ("time_unit", log.name) if truth.in_seconds else ("truth_time_unit", truth.name)
        raise InputError(f"the times of {name} have no unit, and those of the other file have one: set {lacking}")


def _clock(log: Log, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    return log.times.ticks[rows] / (log.times.per_second or 1)


def _periods(log: Log) -> np.ndarray:
    space = log.problem.state_space()
    periods = np.array(space.system(1.0).state_periods or [0.0] * len(space.names))[space.given]
    for longitude in coordinates(log)[1:]:
        periods[longitude] = 360
    return periods


def _grouped(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The places of each label."""
    order = np.argsort(labels, kind="stable")
    names, starts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, starts[1:]), strict=True))
