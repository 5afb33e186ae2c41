"""An .xlsx workbook, read as the table of text that its sheet would be saved as."""

import contextlib
import csv
import io
import itertools
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ke.data.logs import limits
from ke.data.logs.delimited import HEAD_LINES, Delimited
from ke.data.logs.names import key, shown
from ke.errors import InputError


def read_workbook(file: Path, expected: Sequence[str]) -> Delimited:
    """Its first sheet with most of the expected names. A formula counts by the value that was saved with it."""
    import openpyxl  # slow to import

    try:
        limits.check_archive(file)
        with (
            file.open("rb") as stream,
            warnings.catch_warnings(action="ignore"),  # on styles that it does not know
            contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
            sheet = max(book.worksheets, key=lambda sheet: _likeness(sheet, expected))
            remarks = [f"Read the sheet {shown(sheet.title)} of {file.name}."] * (len(book.worksheets) > 1)
            text = _as_text(file, sheet.values)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook fails in many ways
        raise InputError(f"{file} cannot be read as a workbook: {shown(error)}") from None
    return Delimited(file, text, expected, remarks)


def _likeness(sheet: Any, expected: Sequence[str]) -> tuple[int, bool]:
    """How many of the names its first rows have, and whether they have any number."""
    cells = {cell for row in itertools.islice(sheet.values, HEAD_LINES) for cell in row}
    names = {key(cell) for cell in cells if isinstance(cell, str)}
    return len(names & {*map(key, expected)}), any(isinstance(cell, int | float) for cell in cells)


def _as_text(file: Path, rows: Iterable[tuple]) -> bytes:
    table, size = [], 0
    for row in rows:
        cells = ["" if cell is None else str(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        table.append(cells)
        size += sum(map(len, cells)) + len(cells)  # a text is stored once, however many cells show it
        limits.check_rows(file, len(table) - HEAD_LINES)
        limits.check_bytes(file, size)
    width, text = max(map(len, table), default=0), io.StringIO()
    limits.check_bytes(file, size + width * len(table))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        row and row + [""] * (width - len(row)) for row in table
    )
    return text.getvalue().encode()
