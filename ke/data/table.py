"""Reads the tables of numbers in which MOT and NCLT are published, whose columns are known by their place."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ke.data.logs.delimited import Delimited
from ke.data.logs.numbers import read_numbers
from ke.data.logs.sheet import Sheet, matches
from ke.data.logs.text import read_text
from ke.errors import InputError


@dataclass(frozen=True)
class Table:
    file: Path
    values: np.ndarray  # (rows, columns), float64; an empty cell is NaN
    rows: np.ndarray  # each row's number in the file, from 1

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Stop at the first row for which `holds` is false."""
        if not holds.all():
            raise InputError(f"{self.file}, row {self.rows[holds.argmin()]}: {cause}.")

    def where(self, keep: np.ndarray) -> "Table":
        return Table(self.file, self.values[keep], self.rows[keep])


def read_table(file: Path, widths: tuple[int, ...]) -> Table:
    """Read a table whose number of columns is one of `widths`. A header, blank rows and comments are skipped."""
    source = Delimited(file, read_text(file)[0])
    sheet = Sheet.of(source, {str(i + 1): i for i in range(len(source.header))})
    sheet = sheet.where(~matches(sheet.text("1"), "#([^A-Z].*)?"))  # #REF! is a spreadsheet error, not a comment
    values = np.column_stack(list(read_numbers(sheet, list(sheet.columns)).values()))
    filled = ~np.isnan(values).all(axis=1)
    if not filled.any():
        raise InputError(f"{file} is empty.")
    while values.shape[1] > min(widths) and np.isnan(values[:, -1]).all():  # left by a comma at the end of each row
        values = values[:, :-1]
    if values.shape[1] not in widths:
        expected = " or ".join(map(str, widths))
        raise InputError(f"{sheet.place(0)}: expected {expected} numbers in a row, but found {values.shape[1]}.")
    return Table(file, values, sheet.rows).where(filled)
