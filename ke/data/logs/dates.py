"""Dates and times of day, as nanoseconds."""

import contextlib
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ke.data.logs.sheet import Cells, Sheet, distinct, matches

SECOND = 10**9
_DAY = 86400 * SECOND
_STAMP = (
    r"^(?P<day>.*?)(?:(?:^|[T _,]+)(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d))?(?:[.,](?P<f>\d{1,9})\d*)?"
    r"[\s\x{a0}\x{202f}]*(?P<half>[AaPp][Mm])?\s*(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?)?$"
)
_PLAIN = ["%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b %y"]
ORDERS = {"dmy": ["%d %m %Y", "%d %m %y"], "mdy": ["%m %d %Y", "%m %d %y"], "ymd": ["%y %m %d"]}
_CAUSE = "is neither a number nor a date such as 2024-01-31 13:45:10.5"


def read_dates(sheet: Sheet, column: str, tracks: np.ndarray, order: str | None) -> tuple[np.ndarray, float]:
    """The times, and the period in seconds after which they wrap around: a day for a clock without a date."""
    text = sheet.text(column)
    if (times := _iso(text)) is not None:
        return times, np.inf
    day, clock, period = _plain_day_and_clock(text) or _day_and_clock(sheet, column, text)
    days, day_of_row = distinct(day)
    if days == [""]:
        return clock, period
    parses = _days(days, order)
    if not any((parsed != pd.NaT.value).all() for parsed in parses):
        known = max((parsed[day_of_row] != pd.NaT.value for parsed in parses), key=np.sum)
        sheet.require(known, column, "is not written like the dates in the other rows" if known.any() else _CAUSE)
    first, *others = (parsed[day_of_row] for parsed in parses if (parsed != pd.NaT.value).all())
    for other in others:  # the order of day and month is irrelevant to a track within one day
        shift, usual = first - other, np.zeros(tracks.max() + 1, np.int64)
        usual[tracks[::-1]] = shift[::-1]
        cause = "may have the day or the month first: set `date_order` to dmy, mdy or ymd"
        sheet.require(shift == usual[tracks], column, cause)
    return first + clock, np.inf


def in_order_of_date(names: list[str]) -> list[str]:
    """Sorts the names by date if all are dates, which a spreadsheet may have reformatted. Otherwise keeps them."""
    if all(re.fullmatch(r"\d{1,2}[ ./-]\w{1,9}[ ./-]\d{2,4}", name) for name in names):
        for parsed in _days(names, None):
            if (parsed != pd.NaT.value).all():
                return [names[i] for i in parsed.argsort(kind="stable")]
    return names


def _iso(text: Cells) -> np.ndarray | None:
    for zone in None, "UTC":
        with contextlib.suppress(pa.ArrowInvalid):
            text[:100].cast(pa.timestamp("ns", zone))  # a cast that fails is slow
            return text.cast(pa.timestamp("ns", zone)).cast(pa.int64()).to_numpy()
    return None


def _plain_day_and_clock(text: Cells) -> tuple[Cells, np.ndarray, float] | None:
    """A fast path for `_day_and_clock`, for cells that all end in a space and a time such as 13:45:10.5."""
    if not matches(text, r".*\d \d\d:[\d:.,]+").all():
        return None
    halves = pc.split_pattern(text, " ", max_splits=1, reverse=True)
    clocks = pc.replace_substring(pc.list_element(halves, 1), ",", ".")
    clock = _iso(pc.binary_join_element_wise("1970-01-01", clocks, " "))
    return None if clock is None else (pc.list_element(halves, 0), clock, 86400)


def _day_and_clock(sheet: Sheet, column: str, text: Cells) -> tuple[Cells, np.ndarray, float]:
    found = pc.extract_regex(text, _STAMP)
    sheet.require(found.is_valid().to_numpy(), column, _CAUSE)
    parts = {field.name: pc.struct_field(found, field.name) for field in found.type}
    clock, period = _clock(sheet, column, parts, dated=not matches(parts["day"], "").all())
    return parts["day"], clock - _offsets(sheet, column, parts["zone"]), period


def _clock(sheet: Sheet, column: str, parts: dict[str, Cells], dated: bool) -> tuple[np.ndarray, float]:
    h, m, s = (pc.utf8_lpad(parts[name], 1, "0").cast(pa.int64()).to_numpy() for name in "hms")
    fraction = pc.utf8_rpad(parts["f"], 9, "0").cast(pa.int64()).to_numpy()
    short = pc.and_(pc.equal(parts["s"], ""), pc.not_equal(parts["f"], "")).to_numpy()
    if not dated and short.all():  # a spreadsheet shows a time with fractions as 45:10.5
        return (h * 60 + m) * SECOND + fraction, 3600
    half = pc.utf8_lower(parts["half"])
    h = np.where(pc.equal(half, "").to_numpy(), h, h % 12 + 12 * pc.equal(half, "pm").to_numpy())
    sheet.require(((h <= 24) | (not dated)) & (m < 60) & (s <= 60) & ~short, column, "is not a time of day")
    return ((h * 60 + m) * 60 + s) * SECOND + fraction, 86400


def _offsets(sheet: Sheet, column: str, cells: Cells) -> np.ndarray:
    zones, zone_of_row = distinct(cells)
    offsets = np.zeros(len(zones), np.int64)
    for i, zone in enumerate(zones):
        if found := re.search(r"([+-])(\d\d):?(\d\d)?", zone):
            offsets[i] = int(f"{found[1]}1") * (int(found[2]) * 60 + int(found[3] or 0)) * 60 * SECOND
        elif len(zones) > 1 and zone not in ("Z", "UTC", "GMT"):
            cause = "needs an offset such as +01:00, because other rows are in another time zone"
            sheet.require(zone_of_row != i, column, cause)
    return offsets[zone_of_row]


def _days(days: list[str], order: str | None) -> list[np.ndarray]:
    """The days in nanoseconds, parsed once for each possible format. NaT marks a day that does not fit it."""
    spans = [re.fullmatch(r"(\d{1,5}) days?", day) for day in days]
    if all(spans):  # as pandas writes a duration
        return [np.array([int(span[1]) * _DAY for span in spans if span])]
    orders = [order] if order else ["dmy"] if "." in days[0] else ["dmy", "mdy", *["ymd"] * ("-" in days[0])]
    words = pd.Series([" ".join(re.findall(r"[^\W_]+", day)) for day in days])
    parses = []
    for form in _PLAIN + [form for name in orders for form in ORDERS[name]]:
        dates = pd.to_datetime(words, format=form, errors="coerce")
        dates = dates.where(dates.dt.year.between(1700, 2250) & (form != "%Y%m%d" or words.str.len() == 8))
        parses.append(dates.to_numpy().astype("datetime64[ns]").astype(np.int64))
    return parses
