"""The time of each row: numbers in any unit, or dates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ke.data.logs.dates import SECOND, read_dates
from ke.data.logs.header import is_number
from ke.data.logs.sheet import Sheet

TICKS_A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60, "h": 1 / 3600, "days": 1 / 86400}
_NO_TIME = "is no time, and every row needs one"


@dataclass(frozen=True)
class Times:
    ticks: np.ndarray  # integers where possible, because float64 cannot hold the nanoseconds since 1970
    per_second: float | None = None  # None for numbers in an unknown unit
    period: float = np.inf  # the seconds after which the clock starts again


def holds_dates(sheet: Sheet, column: str) -> bool:
    kind = sheet.columns[column].type
    if kind != pa.string():
        return pa.types.is_temporal(kind)
    sample = sheet.text(column)[:100].to_pylist()
    dotted = sum(cell.count(".") == 2 and len(cell.split(".")[1]) < 3 for cell in sample)  # 31.01.2024, not 1.000.000
    return sum(map(is_number, sample)) - dotted < sum(map(bool, sample)) / 2


def from_dates(sheet: Sheet, column: str, tracks: np.ndarray, order: str | None) -> Times:
    cells = sheet.columns[column]
    sheet.require(cells.is_valid().to_numpy(), column, _NO_TIME)
    if pa.types.is_timestamp(cells.type) or pa.types.is_duration(cells.type):
        return Times(cells.cast(pa.int64()).to_numpy(), TICKS_A_SECOND[cells.type.unit])
    sheet.require(pc.not_equal(sheet.text(column), "").to_numpy(), column, _NO_TIME)
    ticks, period = read_dates(sheet, column, tracks, order)
    return Times(ticks, SECOND, period)


def from_numbers(sheet: Sheet, column: str, numbers: np.ndarray, unit: str | None) -> Times:
    sheet.require(np.abs(numbers) < 1e30, column, _NO_TIME)
    for form, digits in {"%Y%m%d": 8, "%Y%m%d%H%M%S": 14}.items():  # dates without separators
        if not unit and numbers.dtype.kind == "i" and (abs(numbers // 10 ** (digits - 4) - 2035) <= 65).all():
            dates = pd.to_datetime(numbers.astype(str), format=form, errors="coerce")
            if not dates.hasnans:
                return Times(dates.to_numpy().astype("datetime64[s]").astype(np.int64), 1)
    return Times(numbers, TICKS_A_SECOND[unit] if unit else None)
