"""From a file, a folder or arrays to one sheet with the problem's columns."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ke.data.logs import limits
from ke.data.logs.arrays import Arrays, Parquet, read_npz
from ke.data.logs.delimited import Delimited
from ke.data.logs.earlier import suits_first_release
from ke.data.logs.gpx import GPX, is_gpx
from ke.data.logs.header import is_number
from ke.data.logs.names import find, key, listed, natural, nearest, shown
from ke.data.logs.nmea import NMEA, is_nmea
from ke.data.logs.numbers import is_missing, present
from ke.data.logs.problem import Problem
from ke.data.logs.sheet import Sheet, Source, matches
from ke.data.logs.text import first_bytes, read_text
from ke.data.logs.workbook import read_workbook
from ke.errors import InputError

# A folder is read by the first of these that it has.
_SUFFIXES = {".csv", ".tsv", ".tab", ".parquet", ".pq", ".npz"}, {".gpx", ".nmea"}, {".txt", ".dat", ".log"}, {".xlsx"}
_NUMBER = "[0-9]{1,6}"
KINDS = "CSV, TSV, Parquet, NPZ, XLSX, GPX or NMEA"


def files_in(path: Path, pattern: str | None = None) -> list[Path]:
    """The file itself, or else the tables in a folder and below it, or the files that match, in order of name."""
    if not path.is_dir():
        if not path.exists():
            beside = os.listdir(path.parent) if os.access(path.parent, os.R_OK) and path.parent.is_dir() else []
            raise InputError(f"there is no file or folder {path}.{nearest(path.name, beside)}")
        return [path]
    found = []
    for folder, folders, names in os.walk(path):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        found += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    if pattern:
        options = [[file for file in found if wildcards(file, pattern) is not None]]
    else:
        options = [[file for file in found if _suffix(file) in suffixes] for suffixes in _SUFFIXES]
    for files in filter(None, options):
        limits.check_bytes(path, sum(file.stat().st_size for file in files if file.exists()))
        return sorted(files, key=lambda file: (natural(str(file.with_suffix(""))), file))
    if pattern:
        hint = nearest(pattern, [file.name for file in found])
        raise InputError(f"the folder {path} has no file like {shown(pattern)}.{hint}")
    raise InputError(f"the folder {path} has no {KINDS} file")


def wildcards(file: Path, pattern: str) -> tuple[str, ...] | None:
    """If the end of its path matches: the folder before that, and what each run of * and ? stands for."""
    parts = re.split(r"([*?]+)", pattern.replace("\\", "/").removeprefix("./").replace("**/", ""))
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = (f"([^/]{{{run.count('?')}{',' * ('*' in run)}}})" for run in parts[1::2])
    found = re.fullmatch(f"(.*/|){''.join(parts)}", file.as_posix(), re.IGNORECASE)
    return found.groups() if found else None


def _suffix(file: Path) -> str:
    return (file.with_suffix("") if file.suffix.lower() in (".gz", ".bz2", ".xz") else file).suffix.lower()


def open_files(files: list[Path], problem: Problem) -> Iterator[Source]:
    for file in files:
        start, suffix = first_bytes(file), _suffix(file)
        if start.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
            yield Parquet(file)
        elif suffix == ".npz":
            yield read_npz(file)
        elif start.startswith(b"PK") and suffix in (".xlsx", ".xlsm"):
            yield read_workbook(file, problem.columns)
        else:
            data, guess = read_text(file, problem.encoding, problem.columns)
            if suffix == ".gpx" or is_gpx(data):
                yield GPX(file, data)
            elif suffix == ".nmea" or is_nmea(data):
                yield NMEA(file, data)
            else:
                remark = f"{file.name} is not UTF-8 and was read as {guess}; `encoding` sets another."
                yield Delimited(file, data, problem.columns, [remark] * bool(guess))


def read_sheet(
    sources: Iterable[Source], problem: Problem, optional: tuple[str, ...] = (), truth: bool = True
) -> tuple[Sheet, Problem]:
    """The problem comes back as the first source makes it. Keys that are `optional` are dropped if it lacks them."""
    sheets: list[Sheet] = []
    rows, given, numbered = 0, problem, False
    for source in sources:
        if not numbered and (usual := _first_column(given, source, truth)):
            problem, numbered = replace(problem, first_column=problem.first_column or usual), True
        if not sheets:
            problem = _adapted(problem, source, optional)
            if truth:
                problem.state_space()  # its mistakes need not wait for the cells
            else:
                grouped = problem.group and _index(problem.group, source, problem) is not None
                problem = replace(problem, truth=(), split=None, group=problem.group if grouped else None)
        sheets.append(Sheet.of(source, _columns(source, problem)))
        rows += len(sheets[-1].rows)
        limits.check_rows(source.name if len(sheets) == 1 else "the folder", rows)
    sheet = sheets[0] if len(sheets) == 1 else Sheet.joined(sheets)
    if problem.track or problem.time:  # or else an empty row is a step without a measurement
        sheet = _without_empty_rows(sheet)
    sheet = _without_headings(sheet, problem)
    if numbered:
        sheet.remarks.append(f"Column numbers count from {problem.first_column} (`first_column`).")
    if not len(sheet.rows):
        raise InputError(f"{sheet.files[0]} has a header but no rows")
    return sheet, problem


def _adapted(problem: Problem, source: Source, optional: tuple[str, ...]) -> Problem:
    if isinstance(source, Arrays):
        problem = replace(problem, track=problem.track or ("track" if source.implies_tracks else None))
        columns = {key: source.spelled_out(getattr(problem, key)) for key in ("truth", "observed", "inputs", "held")}
        problem = replace(problem, **columns)  # type: ignore[arg-type]
    # A column that the problem does not explain may be the absent one under another name.
    if {key(name) for name in source.header} <= {"", *map(key, problem.columns)}:
        for name in optional:
            if getattr(problem, name) and _index(getattr(problem, name), source, problem) is None:
                problem = replace(problem, **{name: None})  # type: ignore[arg-type]
    return problem


def _first_column(problem: Problem, source: Source, for_fit: bool) -> str | None:
    """What the problem's numbers count from if it does not say. None if it has only names."""
    numbers = [int(key(name)) for name in problem.columns if _is_by_number(name, source)]
    if not numbers:
        return None
    reach_the_end = min(numbers) > 0 and max(numbers) == len(source.header)
    return "1" if not source.is_named and (reach_the_end or suits_first_release(problem, for_fit)) else "0"


def _is_by_number(name: str, source: Source) -> bool:
    if source.is_named:
        return bool(re.fullmatch(_NUMBER, name)) and key(name) not in map(key, source.header)
    return bool(re.fullmatch(_NUMBER, key(name)))


def _index(name: str, source: Source, problem: Problem) -> int | None:
    if not _is_by_number(name, source):
        return find(name, source.header, source.name)
    index = int(key(name)) - int(problem.first_column or 0)
    return index if 0 <= index < len(source.header) else None


def _columns(source: Source, problem: Problem) -> dict[str, int]:
    found = {name: _index(name, source, problem) for name in problem.columns}
    columns: dict[str, int] = {}
    for name, index in found.items():
        if index is None and _is_by_number(name, source):
            count = f"{len(source.header)} columns, which count from {problem.first_column or 0}"
            raise InputError(f"{source.name} has no column {name}: it has {count}")
        if index is None and not source.is_named:
            remedy = "give its number, and what those count from as `first_column`"
            raise InputError(f"{source.name} has no header row to name the column {shown(name)}: {remedy}")
        if index is None:
            free = [other for i, other in enumerate(source.header) if i not in found.values()]
            hint = nearest(name, free)
            raise InputError(f"{source.name} has no column {shown(name)}.{hint} Its columns: {listed(source.header)}")
        if index in columns.values():
            raise InputError(f"{source.name} has one column {shown(source.header[index])} for two names of the problem")
        columns[name] = index
    return columns


def _without_empty_rows(sheet: Sheet) -> Sheet:
    filled = np.zeros(len(sheet.rows), bool)
    for name in sheet.columns:
        if not filled.all():
            filled |= present(sheet.text(name)).is_valid().to_numpy()
    return sheet.where(filled)


def _without_headings(sheet: Sheet, problem: Problem) -> Sheet:
    """Drops a row of units below the header, and the header where joined files repeat it."""
    probe, keep = problem.observed[0], np.ones(len(sheet.rows), bool)
    if sheet.columns[probe].type != pa.string():
        return sheet
    text = sheet.text(probe)
    wordy = ~matches(text, r"(?s)[-+.,]*\d.*|(?i:|nan?|n/a|null|none)") | pc.equal(text, probe).to_numpy()
    for word in pc.unique(text.filter(wordy))[:100].to_pylist():
        if is_missing(word, problem.missing):
            wordy &= pc.not_equal(text, word).to_numpy()
    measured = [name for name in (problem.time, *problem.measured) if name]
    for row in np.flatnonzero(wordy).tolist():
        cells = {name: str(sheet.columns[name][row].as_py()) for name in measured}
        on_top = row == 0 or sheet.file_of_row[row - 1] != sheet.file_of_row[row] or not keep[row - 1]
        if not all(key(cell) == key(name) for name, cell in cells.items()):
            if not on_top or len(cells) < 2 or any(is_number(cell[:2]) for cell in cells.values()):
                break  # it is reported as no number
            if keep.all():
                sheet.remarks.append(f"Skipped row {sheet.rows[row]}, which holds units or other words.")
        keep[row] = False
    return sheet.where(keep)
