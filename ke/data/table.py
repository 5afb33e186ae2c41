"""Reads the headerless, comma-separated tables of numbers in which MOT and NCLT are published."""

import codecs
import csv
import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ke.errors import InputError


@dataclass(frozen=True)
class Table:
    file: Path
    values: np.ndarray  # (rows, columns), float64; an empty cell is NaN
    lines: np.ndarray  # each row's line in the file, from 1

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Stop at the first row for which `holds` is false."""
        if not holds.all():
            raise InputError(f"{self.file}, line {self.lines[holds.argmin()]}: {cause}.")

    def where(self, keep: np.ndarray) -> "Table":
        return Table(self.file, self.values[keep], self.lines[keep])


def read_table(file: Path, widths: tuple[int, ...]) -> Table:
    """Read a table whose number of columns is one of `widths`. Blank rows and lines that start with # are skipped."""
    rows = _read_rows(file)
    if not rows:
        raise InputError(f"{file} is empty.")
    first = next(iter(rows))
    width = rows[first].count(",") + 1
    expected = f"expected {' or '.join(map(str, widths))} numbers separated by commas, with no header"
    if width < min(widths):
        raise InputError(f"{file}, line {first}: {expected}, but found {rows[first][:80]!r}.")
    # pandas pads a short row with NaN, which would hide a download that was cut off.
    for line, row in rows.items():
        if row.count(",") + 1 != width:
            raise InputError(f"{file}, line {line}: {row.count(',') + 1} columns, but line {first} has {width}.")
    values = _parse(file, rows)
    while values.shape[1] > min(widths) and np.isnan(values[:, -1]).all():  # left by a comma at the end of each row
        values = values[:, :-1]
    if values.shape[1] not in widths:
        raise InputError(f"{file}, line {first}: {expected}, but found {values.shape[1]}.")
    return Table(file, values, np.array(list(rows)))


def _read_rows(file: Path) -> dict[int, str]:
    try:
        with file.open("rb") as stream:
            mark = stream.read(4)
        encoding = "utf-8-sig"
        if mark in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            encoding = "utf-32"
        elif mark[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            encoding = "utf-16"
        # A byte that does not decode is reported later, with its line, as a cell that is not a number.
        with file.open(encoding=encoding, errors="replace") as text:
            rows = {line: row.strip().replace('"', "") for line, row in enumerate(text, start=1)}
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}.") from error
    for line, row in rows.items():
        if "\0" in row:  # pandas would end the number there
            raise InputError(f"{file}, line {line}: a NUL byte. The file is damaged, or is not saved as UTF-8 text.")
    return {line: row for line, row in rows.items() if row.strip(", \t") and not row.startswith("#")}


def _parse(file: Path, rows: dict[int, str]) -> np.ndarray:
    text = io.BytesIO("\n".join(rows.values()).encode())
    try:
        return pd.read_csv(text, header=None, dtype=float, skipinitialspace=True, quoting=csv.QUOTE_NONE).to_numpy()
    except ValueError:
        # pandas does not say where it failed, so go again cell by cell.
        return np.array([[_number(file, line, cell) for cell in row.split(",")] for line, row in rows.items()])


def _number(file: Path, line: int, cell: str) -> float:
    try:
        return float(cell.strip() or "nan")
    except ValueError:
        raise InputError(
            f"{file}, line {line}: {cell[:40]!r} is not a number. Expected numbers separated by commas, with no header."
        ) from None
