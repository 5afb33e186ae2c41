"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ke.data.logs import limits
from ke.data.logs.header import find_head, is_remark, records
from ke.data.logs.names import shown
from ke.data.logs.sheet import Cells, Source
from ke.errors import InputError

HEAD_LINES = 500
_TOTALS = re.compile(rb'[\s",;|]*(grand total|totals?|sum|summe|mean|average):?"?[,;|\t]', re.IGNORECASE)


class Delimited(Source):
    def __init__(self, file: Path, data: bytes, expected: Sequence[str] = (), remarks: Sequence[str] = ()) -> None:
        """`data` is the file's text, as `read_text` gives it."""
        self.name, self.remarks = str(file), remarks
        limits.check_rows(file, data.count(b"\n") - HEAD_LINES)
        lines = data[: 1 << 20].split(b"\n")[:HEAD_LINES]
        if not data.strip(b" \t\n,;"):
            raise InputError(f"{file} is empty")
        if re.match(rb'\s*(\[\s*)?\{\s*"|\s*<[!?a-zA-Z]', data[:100]):
            raise InputError(f"{file} holds JSON, XML or a web page, not a table: save the table as CSV")
        self._head = head = find_head([line.decode(errors="ignore") for line in lines], expected)
        if not head.names:
            raise InputError(f"{file} has no table in its first {HEAD_LINES} lines")
        self.header, self.separator, self.is_named = head.names, head.separator, head.is_named
        self._body = self._without_totals(data[sum(map(len, lines[: head.lines])) + head.lines :])
        if head.separator == " ":
            self._body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]{2,}|\t", b" ", self._body))
        if head.width > 1:  # Arrow would take an empty line for a row of empty cells
            self._body = re.sub(rb"\n(?=\n)", b"\n#", b"#" * self._body.startswith(b"\n") + self._body)

    def read(self, columns: list[int]) -> tuple[list[Cells], np.ndarray]:
        head, irregular = self._head, []
        spare = list(range(len(head.names), head.width))
        every = [str(i) for i in range(head.width)]
        names = [every[i] for i in dict.fromkeys(columns + spare)]
        if not self._body.strip():
            raise InputError(f"{self.name} has a header but no rows")

        def set_aside(row: pyarrow.csv.InvalidRow) -> str:
            irregular.append((row.number, row.text))
            return "skip"

        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(self._body if self._body.endswith(b"\n") else self._body + b"\n"),
                pyarrow.csv.ReadOptions(use_threads=False, block_size=1 << 22, column_names=every),
                pyarrow.csv.ParseOptions(
                    delimiter=head.separator,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowException as error:
            self._check_quotes()
            raise InputError(f"{self.name} cannot be read as a table: {shown(error)}") from None
        count = len(table) + len(irregular)
        if count < self._body.count(b"\n") + (not self._body.endswith(b"\n")):
            self._check_quotes()
        rows = np.delete(np.arange(count), [number - 1 for number, _ in irregular]) + head.rows + 1
        repaired = {
            number + head.rows: cells
            for number, text in irregular
            if (cells := self._repaired(number + head.rows, text))
        }
        if repaired:
            more = pa.table({name: [cells[int(name)] for cells in repaired.values()] for name in names}, table.schema)
            rows = np.append(rows, list(repaired))
            table, rows = pa.concat_tables([table, more]).take(rows.argsort()), np.sort(rows)
        for i in spare:
            filled = pc.not_equal(pc.utf8_trim_whitespace(table[str(i)]), "").to_numpy()
            if filled.any():
                raise self._width_error(rows[filled.argmax()], head.width)
        return [table[str(i)] for i in columns], rows

    def _repaired(self, row: int, text: str) -> list[str] | None:
        """Pads a row of the wrong width, or skips a comment. A short row is refused: its missing cells are unknown."""
        cells = [] if text == "#" else next((cells for cells, _ in records([text], self.separator)), [text])
        if is_remark(cells):
            return None
        if "\0" in text:
            raise InputError(f"{self.name}, row {row}: NUL bytes, as when a logger is cut off. Delete the row.")
        if len(cells) < len(self.header) or "".join(cells[len(self.header) :]).strip():
            raise self._width_error(row, len(cells))
        return cells + [""] * self._head.width

    def _width_error(self, row: int, cells: int) -> InputError:
        hint = " Is the row cut off?" if cells < len(self.header) else ""
        if cells > len(self.header) and self.separator == ",":
            hint = " A decimal comma, or a comma in a text, needs quotes around its cell."
        return InputError(f"{self.name}, row {row}: {cells} cells, but the table has {len(self.header)} columns.{hint}")

    def _check_quotes(self) -> None:
        """Refuses a quote that is never closed, which would swallow the following rows into its cell."""
        row, enough = self._head.rows, max(len(self.header) - 1, 1)
        text = io.TextIOWrapper(io.BytesIO(self._body), encoding="utf-8")
        try:
            for cells in csv.reader(text, delimiter=self.separator):
                if any(cell.partition("\n")[2].count(self.separator) >= enough for cell in cells if "\n" in cell):
                    break
                row += 1
            else:
                return
        except csv.Error:
            pass
        raise InputError(f'{self.name}, row {row + 1}: a cell opens a quote (") and does not close it')

    def _without_totals(self, body: bytes) -> bytes:
        *_, before, last = [b"", *body[-10_000:].rstrip(b" \t\n,;").split(b"\n")]
        if not _TOTALS.match(last) or _TOTALS.match(before):
            return body
        self.remarks = [*self.remarks, f"Skipped the row of totals in {Path(self.name).name}."]
        return body[: body.rindex(last)]
