"""Numbers as people write them."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ke.data.logs.sheet import Cells, Sheet, matches

_MISSING = {
    *("", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "null", "none", "nil", "missing", "<na>", "\\n"),
    *("-", "--", "---", "\u2013", "\u2014", "?", ".", "#n/a", "#na", "#nv", "#n/a n/a"),
    *("nan(ind)", "-nan(ind)", "1.#ind", "-1.#ind", "1.#qnan", "-1.#qnan"),
}
_SPACES = "[ '\u2019\xa0\u2009\u202f]"
_OTHER = {".": ",", ",": "."}
# Patterns of a number, one for each decimal mark. The other mark, or spaces, may separate thousands.
_GROUPED = r"[1-9]\d{0,2}((OTHER\d{3})+|(SPACE\d{3})+)".replace("SPACE", _SPACES)
_NUMBER = rf"[+-]?((\d+|{_GROUPED})(MARK\d*)?|MARK\d+)([eE][+-]?\d+)?"
_PATTERNS = {mark: _NUMBER.replace("MARK", f"[{mark}]").replace("OTHER", f"[{_OTHER[mark]}]") for mark in _OTHER}


def is_missing(cell: str, missing: Sequence[str] = ()) -> bool:
    return cell.strip().lower() in _MISSING.union(word.lower() for word in missing)


def read_numbers(
    sheet: Sheet, columns: Sequence[str], decimal: str | None = None, missing: Sequence[str] = (), exact: str = ""
) -> dict[str, np.ndarray]:
    """Reads columns as float64, NaN where missing. The column `exact` ignores `missing`, and is int64 if possible.

    An ambiguous column, such as 1,234, takes the decimal mark of the other columns, or else `decimal`.
    """
    values, unsure, marks = {}, {}, set()
    for name in dict.fromkeys(columns):
        cells = sheet.columns[name]
        if not pa.types.is_integer(cells.type) and not pa.types.is_floating(cells.type):
            cells = present(sheet.text(name), () if name == exact else missing)
            with contextlib.suppress(pa.ArrowInvalid):
                if sheet.separator != ";" and decimal != ",":
                    values[name] = _cast(cells, name == exact)
                    unsure[name] = cells
                    continue
            with contextlib.suppress(pa.ArrowInvalid):  # patterns are slow, and most columns are as plain as this
                if mark := _only_mark(cells):
                    values[name] = _cast(pc.replace_substring(cells, mark, "."), name == exact)
                    marks.add(mark)
                    continue
            cells = pc.replace_substring(cells, "\u2212", "-")
            fitting = _marks_that_fit(sheet, name, cells)
            if len(fitting) > 1:
                unsure[name] = cells
                continue
            marks.update(fitting)
            cells = _with_point(cells, fitting[0])
        values[name] = _cast(cells, name == exact)
    if "," in marks or unsure.keys() - values.keys():  # otherwise every column had plain numbers
        for name in [name for name in unsure if name in values]:
            if not matches(unsure[name], _PATTERNS[","]).all():
                marks.add(".")
                del unsure[name]
        for name, cells in unsure.items():
            mark = _likely_mark(sheet, name, cells, next(iter(marks)) if len(marks) == 1 else None, decimal)
            values[name] = _cast(_with_point(cells, mark), name == exact)
    for word in missing:
        with contextlib.suppress(ValueError):
            for name in values.keys() - {exact}:
                marked = (values[name] == float(word)) | (values[name] == float(np.float32(word)))
                values[name] = np.where(marked, np.nan, values[name])
    return {name: values[name] for name in columns}


def present(text: Cells, missing: Sequence[str] = ()) -> Cells:
    """The cells, with null in place of each marker of a missing value."""
    words = pa.array([*_MISSING, *(word.lower() for word in missing)])
    return pc.if_else(pc.is_in(pc.utf8_lower(text), words), None, text)


def _cast(cells: Cells, exact: bool) -> np.ndarray:
    if exact and pa.types.is_floating(cells.type):
        return cells.to_numpy()  # its own precision tells how it was rounded
    if exact and not cells.null_count:
        with contextlib.suppress(pa.ArrowInvalid):
            cells[:100].cast(pa.int64())  # a cast that fails is slow
            return cells.cast(pa.int64()).to_numpy()
    cells[:100].cast(pa.float64(), safe=False)
    return cells.cast(pa.float64(), safe=False).to_numpy()


def _only_mark(cells: Cells) -> str | None:
    """The decimal mark, if the first cells leave no doubt of it and no cell has the other."""
    fitting = [mark for mark, pattern in _PATTERNS.items() if matches(cells[:5000], pattern).all()]
    return fitting[0] if len(fitting) == 1 and not _having(cells, _OTHER[fitting[0]]).any() else None


def _having(cells: Cells, mark: str) -> np.ndarray:
    return pc.match_substring(cells, mark).fill_null(False).to_numpy()


def _marks_that_fit(sheet: Sheet, name: str, cells: Cells) -> list[str]:
    fits = {mark: matches(cells, f"{pattern}|(?i:[+-]?inf(inity)?)") for mark, pattern in _PATTERNS.items()}
    fitting = [mark for mark in fits if fits[mark].all()]
    if not fitting:
        hint = " Correct it, or empty it if it marks no value."
        sheet.require(fits["."] | fits[","], name, f"is not a number.{hint}")
        usual = max(fits, key=lambda mark: fits[mark].sum())
        sheet.require(fits[usual], name, f"does not have the decimal mark of the column's other numbers, {usual!r}")
    return fitting


def _likely_mark(sheet: Sheet, name: str, cells: Cells, usual: str | None, decimal: str | None) -> str:
    """The decimal mark of a column that can be read both ways. `usual` is the mark of the file's other columns."""
    marked = {mark: _having(cells, mark) for mark in _OTHER}
    used = [mark for mark in marked if marked[mark].any()]
    if not used:
        return "."
    bare = marked[used[0]].sum() < len(cells) - cells.null_count  # as in 998, 999, 1.000
    if len(used) == 1 and usual and (usual == used[0] or (bare and not decimal)):
        return usual
    natural = sheet.separator == ";" if used == [","] else used == ["."] and not (sheet.separator == ";" and bare)
    if not decimal and (usual or not natural):
        cause = "may have a decimal mark or set off thousands: set `decimal` in the problem to point or comma"
        sheet.refuse(marked[used[0]].argmax(), name, cause)
    return decimal or used[0]


def _with_point(cells: Cells, mark: str) -> Cells:
    cells = pc.replace_substring(cells, _OTHER[mark], "")
    if not matches(cells, r"[\d.,eE+-]*").all():
        cells = pc.replace_substring_regex(cells, _SPACES, "")
    return pc.replace_substring(cells, mark, ".")
