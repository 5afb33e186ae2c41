"""problem.yaml: which columns are what, and how the state moves."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ke.data.logs import dates, limits
from ke.data.logs.names import choice, key, listed, nearest, shown
from ke.data.logs.state_space import ORDERS, StateSpace, build_state_space
from ke.data.logs.text import first_bytes, read_text
from ke.data.logs.times import TICKS_A_SECOND
from ke.errors import InputError, Refused
from ke.filters.model import check_names, defined_functions
from ke.language.files import read_source

_CHOICES = {
    "origin": ["meaningful", "arbitrary"],
    "time_unit": list(TICKS_A_SECOND),
    "truth_time_unit": list(TICKS_A_SECOND),
    "first_column": ["0", "1"],
    "decimal": ["point", "comma"],
    "date_order": list(dates.ORDERS),
}
_NEEDED = {
    "observed": "the columns of the measurements, as in observed: [gps_x, gps_y]",
    "motion": f"one of {', '.join(ORDERS)}, or F and H, unless a `model` defines it",
}
_LISTS = ("truth", "observed", "inputs", "state", "radians", "degrees", "held", "geodetic", "score", "missing")
NOT_GEODETIC = ("none",)


@dataclass(frozen=True)
class Problem:
    track: str | None = None
    time: str | None = None
    truth: tuple[str, ...] = ()
    observed: tuple[str, ...] = ()
    motion: str | dict[str, Any] = ""
    score: tuple[str, ...] = ()
    split: str | None = None
    group: str | None = None
    origin: str | None = None
    inputs: tuple[str, ...] = ()
    state: tuple[str, ...] = ()
    radians: tuple[str, ...] = ()
    degrees: tuple[str, ...] = ()
    model: str = ""  # its text
    geodetic: tuple[str, ...] = ()  # the observed latitude and longitude, or NOT_GEODETIC
    # For truth in files of its own.
    readings_file: str | None = None
    truth_file: str | None = None
    truth_time: str | None = None
    truth_time_unit: str | None = None
    # For what a file does not say about itself.
    time_unit: str | None = None
    missing: tuple[str, ...] = ()
    held: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    first_column: str | None = None
    name: str = field(default="the problem", compare=False)
    model_name: str = field(default="the model", compare=False)

    @property
    def truth_beside(self) -> tuple[str, ...]:
        """The columns of the truth that are in the same file as the measurements."""
        return () if self.truth_file else self.truth

    @property
    def measured(self) -> tuple[str, ...]:
        """That file's columns of numbers, but for the time."""
        return *self.truth_beside, *self.observed, *self.inputs

    @property
    def columns(self) -> list[str]:
        names = (self.track, self.time, *self.measured, self.split, self.group)
        return list(dict.fromkeys(name for name in names if name))

    def state_space(self) -> StateSpace:
        try:
            return build_state_space(self)
        except Refused as refusal:
            raise self.model_error(refusal) from None
        except InputError as error:
            raise InputError(f"{self.name}: {error}") from None

    def in_model(self, line: int | None) -> str:
        return self.model_name + f", line {line}" * bool(line)

    def model_error(self, refusal: Refused) -> InputError:
        """What the arguments hold is often the cause, so a mistake in their use gets a reminder."""
        layout = {"x": self.state, "z": self.observed, "u": self.inputs}
        held = [f"{name} is [{listed(names, limits.STATE)}]" for name, names in layout.items() if names or name == "u"]
        reminder = f". Here {', '.join(held)}" * bool(
            re.search("shape|index|unpack|not defined|values", refusal.reason, re.I)
        )
        return InputError(f"{self.in_model(refusal.line)}: {refusal.reason.rstrip('.')}{reminder}")

    def to_dict(self) -> dict[str, Any]:
        """Plain values, which `read_problem` takes."""
        values = {name: getattr(self, name) for name in KEYS}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items() if value}


KEYS = [item.name for item in fields(Problem) if item.compare]


def read_problem(problem: str | os.PathLike | Mapping, needed: tuple[str, ...] = tuple(_NEEDED)) -> Problem:
    where = "the problem" if isinstance(problem, Mapping) else str(problem)
    settings = problem if isinstance(problem, Mapping) else _load(Path(problem).expanduser())
    try:
        values = _values(settings)
        if "\n" not in values.get("model", "\n"):
            folder = Path() if isinstance(problem, Mapping) else Path(problem).expanduser().parent
            values |= _model_file(folder / Path(values["model"]).expanduser())
        found = Problem(**values, name=where)
        _check_columns(found)
        _check_files(found)
        functions = defined_functions(found.model)
        check_names(found.model)
        for name in needed:
            if not values.get(name) and name not in functions:
                raise InputError(f"the key {name} is missing. It gives {_NEEDED[name]}")
    except Refused as refusal:
        raise found.model_error(refusal) from None
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return found


def _check_columns(problem: Problem) -> None:
    for column in filter(None, (problem.track, problem.time, problem.split)):
        if [problem.track, problem.time, problem.split, *problem.measured].count(column) > 1:
            raise InputError(f"the column {shown(column)} is named under two keys")
    if problem.group and problem.group in (problem.time, *problem.measured):
        raise InputError(f"the column {shown(problem.group)} is named under two keys")
    if strays := [name for name in problem.held if name not in problem.observed]:
        raise InputError(f"held names {shown(strays[0])}, which is not one of the columns under observed")
    if leaked := sorted({*problem.inputs} & {*problem.truth_beside} - {*problem.observed}):
        raise InputError(f"the column {shown(leaked[0])} is both truth and an input, and no filter may see the truth")
    if problem.geodetic not in ((), NOT_GEODETIC):
        if len(problem.geodetic) != 2 or not {*problem.geodetic} <= {*problem.observed}:
            raise InputError("geodetic takes the observed latitude and longitude, as in geodetic: [lat, lon], or none")


def _check_files(problem: Problem) -> None:
    for name in ("readings_file", "truth", "time") if problem.truth_file else ():
        if not getattr(problem, name):
            raise InputError(f"the key {name} is missing, which truth_file needs")
    for name in ("truth_time", "truth_time_unit"):
        if getattr(problem, name) and not problem.truth_file:
            raise InputError(f"{name} is for a truth in files of its own, which truth_file names")


def _model_file(file: Path) -> dict[str, str]:
    if not file.is_file():
        raise InputError(f"there is no model file {file}")
    try:
        return {"model": read_source(file).rstrip("\n") + "\n", "model_name": str(file)}
    except Refused as refusal:
        raise InputError(refusal.reason) from None


class _Loader(yaml.BaseLoader):
    """Every value stays text, so that columns may be named no, on or 010."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        names = [name.value for name, _ in node.value if isinstance(name, yaml.ScalarNode)]
        if len(set(names)) < len(names):
            raise yaml.MarkedYAMLError(problem=f"the key {max(names, key=names.count)} is given twice")
        return super().construct_mapping(node, deep)


def _load(file: Path) -> Mapping:
    first_bytes(file)
    if file.stat().st_size > limits.PROBLEM_BYTES:
        raise InputError(f"{file} is too large for a problem file, which is a few lines of YAML")
    text = read_text(file)[0].decode().replace("\xa0", " ").expandtabs(4)
    try:
        settings = yaml.load("\n".join("" if line.startswith("```") else line for line in text.split("\n")), _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "context_mark", None) or getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or " ".join(str(error).split())
        raise InputError(f"{file}{f', line {mark.line + 1}' if mark else ''} is not valid YAML: {cause}") from None
    if not isinstance(settings, dict):
        what = "is empty, and" if settings is None else "is no problem file, which"
        raise InputError(f"{file} {what} needs lines of `key: value` for track, time, truth, observed and motion")
    return settings


def _values(settings: Mapping) -> dict[str, Any]:
    given = _known(settings, [*KEYS, "F", "H"])
    if isinstance(given.get("motion"), Mapping):
        inner = _known(given.pop("motion"), ["F", "H", "score"])
        if twice := inner.keys() & given.keys():
            raise InputError(f"{min(twice)} is given both under motion and beside it")
        given |= {"F": None} | inner
    values: dict[str, Any] = {}
    if "F" in given or "H" in given:
        if given.pop("motion", None) in tuple(ORDERS):
            raise InputError("give either a named motion, or F and H")
        values["motion"] = {name: _matrix(name, rows) for name in "FH" if (rows := given.pop(name, None)) is not None}
        if not values["motion"] or (len(values["motion"]) < 2 and "model" not in given):
            raise InputError(
                f"{'H' if 'F' in values['motion'] else 'F'} is missing: an explicit motion needs both F and H"
            )
    for name, value in given.items():
        if name == "geodetic" and key(str(value)) in ("none", "no", "false", "off"):
            values[name] = NOT_GEODETIC
        elif name in _LISTS:
            values[name] = _words(name, value)
        elif name == "model" and isinstance(value, str | os.PathLike) and str(value).strip():
            values[name] = str(value)  # a file's name, or text of several lines
        elif name == "motion":
            values[name] = choice(value, list(ORDERS), "motion, unless it holds F and H,")
        elif name in _CHOICES:
            values[name] = choice(
                {".": "point", ",": "comma"}.get(word := _word(name, value), word), _CHOICES[name], name
            )
        else:
            values[name] = _word(name, value)
    try:
        "".encode(values.get("encoding", "utf-8"))
    except (LookupError, ValueError):
        raise InputError(f"{shown(values['encoding'])} is not an encoding, such as cp1252 or gbk") from None
    return values


def _known(settings: Mapping, keys: list[str]) -> dict[str, Any]:
    known, found = {key(name): name for name in keys}, {}
    for name, value in settings.items():
        if key(str(name)) not in known:
            raise InputError(f"{shown(name)} is not a key.{nearest(str(name), keys)} The keys: {', '.join(keys)}")
        if known[key(str(name))] in found:
            raise InputError(f"the key {name} is given twice")
        if value is not None and not (isinstance(value, str) and value in ("null", "~")):
            found[known[key(str(name))]] = value
    return found


def _word(name: str, value: Any) -> str:
    if not isinstance(value, str | int | float | np.number):
        raise InputError(f"{name} takes {'a list of names' if name in _LISTS[:-2] else 'a single value'}")
    if not str(value).strip():
        raise InputError(f"{name} has no value")
    return str(value).strip()


def _words(name: str, value: Any) -> tuple[str, ...]:
    items = value.split(",") if isinstance(value, str) else value
    items = items if isinstance(items, list | tuple | np.ndarray) else [items]
    words = tuple(_word(name, item) for item in items if name != "missing" or item != "")
    if len(set(words)) < len(words):
        raise InputError(f"{name} has {shown(max(words, key=words.count))} twice")
    return words


def _matrix(name: str, value: Any) -> list[list[float]]:
    rows = value.tolist() if isinstance(value, np.ndarray) else value
    rows = rows if isinstance(rows, list | tuple) else [rows]
    rows = rows if rows and all(isinstance(row, list | tuple) for row in rows) else [rows]
    if max(len(rows), *map(len, rows)) > limits.STATE:
        raise InputError(f"{name} is {len(rows)} by {len(rows[0])}, but the limit of a state is {limits.STATE}")
    for i, row in enumerate(rows, start=1):
        if len(row) != len(rows[0]):
            raise InputError(f"row {i} of {name} has {len(row)} numbers, but row 1 has {len(rows[0])}")
    return [[_entry(name, i, entry) for entry in row] for i, row in enumerate(rows, start=1)]


def _entry(name: str, row: int, entry: Any) -> float:
    try:
        if abs(float(entry)) < limits.MAGNITUDE:
            return float(entry)
    except (TypeError, ValueError):
        pass
    what = shown(entry) if isinstance(entry, str | float) else "a list"
    raise InputError(f"row {row} of {name} has {what}, but needs finite numbers, as in {name}: [[1, 0.1], [0, 1]]")
