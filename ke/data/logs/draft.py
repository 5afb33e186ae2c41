"""The problem of a log that comes without a problem file: the format's own, or a guess for its user to check."""

import itertools
import json
import re
from pathlib import Path

import numpy as np

from ke.data.logs.fixes import PROBLEM, Fixes
from ke.data.logs.geodetic import is_coordinate, named_coordinates
from ke.data.logs.header import is_number
from ke.data.logs.names import key, words_of
from ke.data.logs.numbers import read_numbers
from ke.data.logs.pairs import is_named_truth
from ke.data.logs.problem import Problem, read_problem
from ke.data.logs.sheet import Sheet, Source, distinct
from ke.data.logs.sources import files_in, open_files
from ke.data.logs.times import holds_dates
from ke.errors import Drafted, InputError

Line = tuple[str, str | list[str], str]  # a key, its value, and why

_ROWS, _COLUMNS = 20_000, 60  # that are looked at
_TRACK = r"(track|run|drive|trip|flight|vehicle|object|target|traj|trajectory|seq|sequence)(id|no|name)?|id|mmsi|icao24"
_TIME = {"t", "time", "timestamp", "stamp", "datetime", "date", "frame", "millis", "sec", "secs", "seconds", "utc"}
_UNITS = {"ns": "ns", "us": "us", "ms": "ms", "millis": "ms", "s": "s", "sec": "s", "secs": "s", "seconds": "s"}
_AXES = ("x", "y", "z"), ("tx", "ty", "tz"), ("px", "py", "pz"), ("north", "east"), ("northing", "easting")
_POSES = {8: ("a TUM trajectory", [1, 2, 3]), 12: ("KITTI's poses", [3, 7, 11])}  # by their number of columns


def own_problem(path: Path) -> Problem:
    """Raises Drafted unless the files say what their columns are."""
    files = files_in(path)
    truths = [file for file in files if is_named_truth(file.stem) or file.stem == "trajectory"]
    others = [file for file in files if file not in truths] or files
    source = next(open_files(others[:1], Problem()))
    if isinstance(source, Fixes) and others == files:
        return read_problem(PROBLEM)
    lines = _Columns(source).lines(has_own_truth=others == files)
    if others != files:
        lines = _of_pairs(lines, others, truths)
    head = f"# A draft from {source.name!a}. Check each guess, save it, and give it as --data.problem."
    text = "\n".join([head, *(f"{f'{name}: {_as_yaml(value)}':<44}  # guess: {why}" for name, value, why in lines)])
    raise Drafted("there is no --data.problem, so nothing was fitted: start from the draft above", text)


def _of_pairs(lines: list[Line], readings: list[Path], truths: list[Path]) -> list[Line]:
    theirs = {name: (value, why) for name, value, why in _Columns(next(open_files(truths[:1], Problem()))).lines(False)}
    ours = {name: value for name, value, _ in lines}
    found: list[Line] = [
        ("readings_file", _pattern(readings), "the other files"),
        ("truth_file", _pattern(truths), "by name"),
    ]
    found += [("truth", *theirs["observed"])]
    found += [("first_column", *theirs["first_column"])] if "first_column" in theirs.keys() - ours else []
    found += [
        (f"truth_{name}", *theirs[name])
        for name in ("time", "time_unit")
        if name in theirs and theirs[name][0] != ours.get(name)
    ]
    return found + lines


def _pattern(files: list[Path]) -> str:
    names = (
        {re.sub(r"\d+", "*", file.name) for file in files}
        if len({file.name for file in files}) > 1
        else {files[0].name}
    )
    return names.pop() if len(names) == 1 else f"*{files[0].suffix}"


def _as_yaml(value: str | list[str]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_as_yaml, value))}]"
    return value if re.fullmatch(r"\w[\w.]*", value) and value != "null" else json.dumps(value)


class _Columns:
    def __init__(self, source: Source) -> None:
        names = {name.strip(): i for i, name in enumerate(source.header[:_COLUMNS]) if name.strip()}
        sheet = Sheet.of(source, names)
        rows = np.arange(len(sheet.rows))
        self._sheet = sheet.where((rows < _ROWS) & ((rows > 0) | (len(rows) < 3)))  # the first may hold units
        self._is_named = source.is_named
        self._numbers: dict[str, np.ndarray] = {}
        self._faults: dict[str, str] = {}  # of the columns that have numbers, and cells that are none
        for name in names:
            try:
                values = read_numbers(self._sheet, [name])[name]
            except InputError as error:
                if any(is_number(str(cell)) for cell in self._sheet.columns[name][:100].to_pylist()):
                    self._faults[name] = "".join(filter(str.isprintable, str(error)))
            else:
                if len(np.unique(values[np.isfinite(values)])) > 1:
                    self._numbers[name] = values

    def lines(self, has_own_truth: bool) -> list[Line]:
        names, lines = list(self._sheet.columns), list[Line]()
        lines += [("first_column", "0", "there is no header, so columns go by number")] * (not self._is_named)
        if not self._is_named and len(names) in _POSES:
            kind, places = _POSES[len(names)]
            lines += [("time", "0", f"as in {kind}")] * (len(names) == 8)
            return [*lines, ("observed", list(map(str, places)), f"as in {kind}"), _MOTION]
        time, labels = self._time(names), [name for name in names if re.fullmatch(_TRACK, key(name))]
        labels = ["0"] if not self._is_named and time == "1" else labels
        labels.sort(key=lambda name: -len(distinct(self._sheet.text(name))[0]))
        lines += zip(["track", "group"], labels, ["it tells tracks apart", "it holds several tracks"], strict=False)
        lines += [("time", time, "by its name or its values"), *self._unit(time)] if time else []
        rest = [name for name in self._numbers if name not in (*labels, time)]
        pairs = self._pairs(rest) if has_own_truth else []
        if pairs:
            truth, observed = map(list, zip(*pairs, strict=True))
            lines += [
                ("truth", truth, "by name, or as the smoother of two columns that agree; delete it if none is true")
            ]
            lines += [("observed", observed, "they follow those")]
        else:
            truth, observed = [], _positions(rest) or rest[:3]
            lines += [
                ("observed", observed, "they look like a position" + ", and no column like its truth" * has_own_truth)
            ]
        splits = [
            name for name in names if self._sheet.text(name)[0].as_py().lower() in ("train", "validation", "test")
        ]
        lines += [("split", name, "by its values") for name in splits[:1]]
        lines.append(_MOTION)
        if unused := [name for name in rest if name not in truth + observed]:
            lines.append(("# inputs", unused[:12], "keep those that may help, such as an accuracy"))
        faulty = [name for name in self._faults if name not in (*labels, time)]
        if not observed:
            cause = f"{self._sheet.files[0]} has no column of numbers that could be a measurement"
            raise InputError(self._faults[faulty[0]] if faulty else cause)
        return lines + [("# left out", faulty[:12], self._faults[name]) for name in faulty[:1]]

    def _time(self, names: list[str]) -> str | None:
        def rises(name: str) -> bool:
            if name not in self._numbers:
                return holds_dates(self._sheet, name) and bool(
                    re.search(r"\d[:/.-]\d", self._sheet.text(name)[0].as_py())
                )
            return bool(np.mean(np.diff(self._numbers[name]) > 0) > 0.9)

        named = [name for name in names if _TIME & {*words_of(name)}]
        rising = [name for name in named or names[:2] if rises(name)]
        return next(iter(rising or [name for name in named if name in self._numbers]), None)

    def _unit(self, time: str) -> list[Line]:
        if time not in self._numbers:
            return []
        if named := [_UNITS[word] for word in words_of(time) if word in _UNITS]:
            return [("time_unit", named[0], "by the column's name")]
        start = abs(np.nanmedian(self._numbers[time]))
        units = [unit for i, unit in enumerate(["s", "ms", "us", "ns"]) if 0.5 < start / 1e9 / 1000**i < 4]
        return [("time_unit", unit, "by the size of its values") for unit in units]

    def _pairs(self, names: list[str]) -> list[tuple[str, str]]:
        """Each truth with the column that measures it."""
        gaps = {pair: self._gap(*pair) for pair in itertools.combinations(names, 2)}
        found: list[tuple[str, ...]] = []
        for pair in sorted((pair for pair, gap in gaps.items() if gap < 0.5), key=gaps.__getitem__):
            if not {*pair} & {*itertools.chain(*found)}:
                found.append(tuple(sorted(pair, key=lambda name: (not is_named_truth(name), self._roughness(name)))))
        placed = [pair for pair in found if _is_position(pair[0]) or _is_position(pair[1])]
        return [(truth, other) for truth, other in sorted(placed or found, key=lambda pair: names.index(pair[0]))]

    def _gap(self, one: str, other: str) -> float:
        """Between two columns, against their spread."""
        values = np.column_stack([self._numbers[one], self._numbers[other]])
        values = values[np.isfinite(values).all(axis=1)]
        if len(values) < 10:
            return np.inf
        return np.median(np.abs(np.diff(values))) / (
            np.abs(values - np.median(values, axis=0)).mean(axis=0).min() + 1e-300
        )

    def _roughness(self, name: str) -> float:
        values = self._numbers[name]
        return float(np.median(np.abs(np.diff(values[np.isfinite(values)], 2))))


_MOTION: Line = ("motion", "constant_velocity", "or random_walk, or constant_acceleration")


def _is_position(name: str) -> bool:
    return any(is_coordinate(word) or word in itertools.chain(*_AXES) for word in words_of(name))


def _positions(names: list[str]) -> list[str]:
    """Latitude and longitude, or else the first columns whose names differ by an axis alone."""
    if places := named_coordinates(tuple(names)):
        return [names[i] for i in places]
    for name, axes in itertools.product(names, _AXES):
        if axes[0] in (words := words_of(name)):
            wanted = [[axis if word == axes[0] else word for word in words] for axis in axes]
            return [other for own in wanted for other in names if words_of(other) == own]
    return []
