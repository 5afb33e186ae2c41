"""Cells as a file holds them, and where each came from."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ke.data.logs.names import shown
from ke.errors import InputError

Cells: TypeAlias = pa.ChunkedArray


class Source:
    """A table whose header is known, and whose columns are read on demand."""

    name: str
    header: list[str]
    is_named = True  # or else it has no header row, and `header` counts its columns
    separator = ""  # of a text file
    remarks: Sequence[str] = ()  # what had to be guessed or skipped

    def read(self, columns: list[int]) -> tuple[list[Cells], np.ndarray]:
        """Those columns, and each row's number as a spreadsheet would show it."""
        raise NotImplementedError


@dataclass(frozen=True)
class Sheet:
    columns: dict[str, Cells]
    rows: np.ndarray  # each row's number in its file
    file_of_row: np.ndarray
    files: list[str]
    separator: str = ""
    remarks: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, source: Source, columns: dict[str, int]) -> "Sheet":
        cells, rows = source.read(list(columns.values()))
        named = dict(zip(columns, map(_plain, cells), strict=True))
        return cls(named, rows, np.zeros(len(rows), np.int32), [source.name], source.separator, list(source.remarks))

    @classmethod
    def joined(cls, sheets: list["Sheet"]) -> "Sheet":
        columns = {}
        for name in sheets[0].columns:
            parts = [sheet.columns[name] for sheet in sheets]
            if len({part.type for part in parts}) > 1:
                parts = [sheet.text(name) for sheet in sheets]
            columns[name] = pa.chunked_array([pa.concat_arrays([c for part in parts for c in part.chunks])])
        rows = np.concatenate([sheet.rows for sheet in sheets])
        file_of_row = np.repeat(np.arange(len(sheets)), [len(sheet.rows) for sheet in sheets])
        remarks = [remark for sheet in sheets for remark in sheet.remarks]
        return cls(columns, rows, file_of_row, [s.files[0] for s in sheets], sheets[0].separator, remarks[:3])

    def where(self, keep: np.ndarray) -> "Sheet":
        if keep.all():
            return self
        columns = {name: cells.filter(keep) for name, cells in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[keep], file_of_row=self.file_of_row[keep])

    def text(self, column: str) -> Cells:
        """A column as text, trimmed of spaces and quotes. A missing value is an empty string."""
        cells = self.columns[column]
        try:
            return pc.utf8_trim(cells.cast(pa.string()), ' \t\n"\0\xa0\u200b\u202f\u3000').fill_null("")
        except pa.ArrowException:
            raise InputError(
                f"{self.files[0]}, column {column}: a cell must hold one number, date or text, not {cells.type}"
            ) from None

    def place(self, row: int | np.integer) -> str:
        return f"{self.files[self.file_of_row[row]]}, row {self.rows[row]}"

    def refuse(self, row: int | np.integer, column: str, cause: str) -> NoReturn:
        cell = self.text(column)[int(row)].as_py()
        raise InputError(f"{self.place(row)}, column {column}: {shown(cell) if cell else 'an empty cell'} {cause}")

    def require(self, holds: np.ndarray, column: str, cause: str) -> None:
        if not holds.all():
            self.refuse(int(holds.argmin()), column, cause)


def matches(text: Cells, pattern: str) -> np.ndarray:
    """Whether each cell fully matches the pattern. A null cell counts as a match."""
    return pc.match_substring_regex(text, f"^(?:{pattern})$").fill_null(True).to_numpy()


def distinct(text: Cells) -> tuple[list[str], np.ndarray]:
    """The values, and each cell's index among them."""
    values = pc.unique(text)
    return values.to_pylist(), pc.index_in(text, values).to_numpy()


def _plain(cells: Cells) -> Cells:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_floating(cells.type):
        cells = cells.cast(pa.float32()) if cells.type == pa.float16() else cells
        return pc.if_else(pc.is_nan(cells), None, cells)
    if cells.type in (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view()):
        with contextlib.suppress(pa.ArrowInvalid):  # `text` reports bytes that are no text
            return cells.cast(pa.string())
    return cells
