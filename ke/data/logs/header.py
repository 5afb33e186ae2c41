"""Finding the separator and the header among the first lines of a text file."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ke.data.logs.names import key
from ke.data.logs.numbers import is_missing

_SEPARATORS = "\t;|, "  # a decimal comma can look like a separator, so commas come late
_NUMBER = re.compile(r"\s*[+\-\u2212]?[.,]?\d[\d.,\s]*([eE][+-]?\d+)?\s*")


@dataclass(frozen=True)
class Head:
    separator: str
    names: list[str]  # 0, 1, 2... in a file without a header
    width: int  # of most rows, which may end in a separator that the header lacks
    lines: int  # before the data
    rows: int  # before the data, as a spreadsheet counts them: a cell may hold several lines
    is_named: bool = True


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_remark(cells: Sequence[str]) -> bool:
    """Whether the row is blank, a comment, or a Markdown code fence."""
    return not "".join(cells).strip() or cells[0].lstrip().startswith(("#", "//", "```"))


def records(lines: Iterable[str], separator: str) -> list[tuple[list[str], int]]:
    """Each row's cells, and the number of lines up to its end."""
    if separator == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader, found = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True), []
    with contextlib.suppress(csv.Error):  # a quote that is never closed is reported when the rows are read
        for cells in reader:
            found.append((cells, reader.line_num))
    return found


def find_head(lines: list[str], expected: Sequence[str]) -> Head:
    """The header is the row with the most expected names or, if none has any, the first of about the usual width."""
    keys = {key(name) for name in expected if not name.isdecimal()}
    tables, best = {}, (0, False, "", 0)
    for separator in _SEPARATORS:
        table = tables[separator] = records(lines, separator)
        for row, (cells, _) in enumerate(table if keys else []):
            if separator == " " and any(re.search("[,;|]", cell) for cell in cells):
                continue  # a title, or a row of a table with another separator
            found = len(keys.intersection(key(cell) for cell in cells if not is_number(cell)))
            if found and (score := (found, len(cells) == _usual_width(table[row + 1 :]))) > best[:2]:
                best = *score, separator if len(cells) > 1 else ";", row
            if best[:2] == (len(keys), True):
                return _head_at(tables[best[2]], best[2], best[3])
    if best[0]:
        return _head_at(tables[best[2]], best[2], best[3])

    separator = next((s for s in _SEPARATORS if _usual_width(tables[s]) > 1), ";")
    table = tables[separator]
    width = _usual_width(table)
    for row, (cells, _) in enumerate(table):
        filled = [cell for cell in cells if cell.strip()]
        if not filled or is_remark(cells):
            continue
        numbers = sum(is_number(cell) or is_missing(cell) for cell in filled)
        counted = width > 1 and filled == [str(i) for i in range(max(len(filled), 2))]  # as pandas names columns
        if not counted and (numbers == len(filled) or 2 * numbers >= len(filled) > width / 2):
            return Head(separator, list(map(str, range(width))), width, table[row - 1][1] if row else 0, row, False)
        following = next((cells for cells, _ in table[row + 1 :] if not is_remark(cells)), [])
        if len(filled) > width / 2 and (any(map(is_number, following)) or len(filled) >= width - 1):
            return _head_at(table, separator, row)
    return Head(separator, [], width, 0, 0)


def _head_at(table: list[tuple[list[str], int]], separator: str, row: int) -> Head:
    names, lines = table[row]
    if separator == " " and names[0] in ("#", "%"):
        names = names[1:]
    while names and not names[-1].strip():
        names = names[:-1]
    return Head(separator, names, max(_usual_width(table[row + 1 :]), len(names)), lines, row + 1)


def _usual_width(table: list[tuple[list[str], int]]) -> int:
    widths = Counter(len(cells) for cells, _ in table[-50:] if not is_remark(cells))
    return max(widths, key=widths.__getitem__, default=0)
