"""Writing estimates so that a spreadsheet runs nothing from the user's file."""

import csv
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from ke.data.logs.log import Log
from ke.data.logs.sheet import Cells, matches

FORMATS = {".csv": ",", ".tsv": "\t", ".parquet": None}
Columns = list[tuple[str, Cells | np.ndarray]]
_FORMULA = r"(?s)[\s\x00-\x1f\x{a0}\x{200b}\x{3000}\x{feff}\x22]*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}].*"
_NUMBER = r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?"


def passed_through(log: Log) -> Columns:
    """What tells the rows apart, as it was."""
    sheet, columns = log.sheet, []
    if len(sheet.files) > 1:
        columns.append(("file", pa.chunked_array([pa.array(sheet.files).take(sheet.file_of_row)])))
    for name in dict.fromkeys(filter(None, (log.problem.group, log.problem.track, log.problem.time))):
        cells = sheet.columns[name]
        columns.append((name, pc.utf8_trim(cells, " \t\n\0") if cells.type == pa.string() else cells))
    return columns


def write_table(path: Path, columns: Columns, suffix: str) -> None:
    names, separator = [name for name, _ in columns], FORMATS[suffix]
    cells = [pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values for _, values in columns]
    if separator is None:
        pyarrow.parquet.write_table(pa.table(cells, names), path)
        return
    cells = [_as_text(values) if values.type == pa.string() else values for values in cells]
    header = _as_text(pa.chunked_array([names]))
    texts = [header, *(values for values in cells if values.type == pa.string())]
    # A spreadsheet may split at a semicolon, so a cell with one is quoted too.
    quoted = not all(matches(text, '[^,;\t\r\n"]*').all() for text in texts)
    line = io.StringIO()
    writer = csv.writer(
        line, delimiter=separator, lineterminator="\n", quoting=csv.QUOTE_ALL if quoted else csv.QUOTE_NONE
    )
    writer.writerow(header.to_pylist())
    style = "needed" if quoted else "none"
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style=style)
    with path.open("wb") as file:
        plain = all(pc.all(pc.string_is_ascii(text)).as_py() for text in texts)
        file.write(line.getvalue().encode("utf-8" if plain else "utf-8-sig"))  # Excel needs the mark to see UTF-8
        pyarrow.csv.write_csv(pa.table(cells, names), file, options)


def _as_text(cells: Cells) -> Cells:
    """An apostrophe goes before what would be taken for a formula."""
    risky = matches(cells, _FORMULA)
    if not risky.any():
        return cells
    return pc.if_else(risky & ~matches(cells, _NUMBER), pc.binary_join_element_wise("'", cells, ""), cells)
