"""NMEA 0183. The sentences that share a time are one row."""

import datetime
import itertools
import re
from collections.abc import Iterator
from typing import Any

import pynmea2

from ke.data.logs import limits
from ke.data.logs.fixes import Fix, Fixes
from ke.errors import InputError

_KNOT = 1852 / 3600
# For each kind of sentence, its fields by column.
_FIELDS = {
    "GGA": {"alt": "altitude", "sat": "num_sats", "hdop": "horizontal_dil", "quality": "gps_qual"},
    "GNS": {"alt": "altitude", "sat": "num_sats", "hdop": "hdop"},
    "RMC": {"speed": "spd_over_grnd", "course": "true_course"},
    "GST": {"lat_std": "std_dev_latitude", "lon_std": "std_dev_longitude", "alt_std": "std_dev_altitude"},
    "GLL": {},
    "ZDA": {},
}
# Loggers put words of their own before and after a sentence.
_SENTENCE = re.compile(rf"\$[A-OQ-Z][A-Z](?:{'|'.join(_FIELDS)}),[^$*]*(\*[0-9A-Fa-f]{{2}})?")
_DAY = datetime.timedelta(days=1)


def is_nmea(data: bytes) -> bool:
    """A table with a column of sentences is a table, and has a header."""
    lines = [line for line in data[:10_000].decode(errors="ignore").split("\n") if line.strip()][:50]
    begun = sum(re.match(r"\W*(NMEA,|[\d\s:.,/TZ+-]*\W*)[$!][A-Z]{4}", line) is not None for line in lines)
    has_header = bool(lines) and re.fullmatch(r"[^$*#]*[a-z][,;\t][^$*]*", lines[0]) is not None
    return 2 * begun > len(lines) and not has_header


class NMEA(Fixes):
    header = ["track", "time", "lat", "lon", *dict.fromkeys(itertools.chain(*_FIELDS.values()))]  # noqa: RUF012

    def fixes(self) -> dict[int, Fix]:
        fixes: dict[int, Fix] = {}
        last: Fix = {}
        for line, values in self._sentences():
            if values["clock"] != last.get("clock"):
                last = fixes.setdefault(line, {})
                limits.check_rows(self.name, len(fixes))
            last |= values | last
        if not any("lat" in fix for fix in fixes.values()):
            raise InputError(f"{self.name} has no sound GGA, RMC, GNS or GLL sentence with a fix")
        for fix, time in zip(fixes.values(), _times([*fixes.values()]), strict=True):
            fix |= {"track": self._file.stem, "time": time}
        return fixes

    def _sentences(self) -> Iterator[tuple[int, Fix]]:
        """With their lines. Where most have a checksum, one without has been cut off."""
        has_checksums, damaged = 2 * self.text.count("*") > self.text.count("$"), 0
        for line, text in enumerate(self.text.split("\n"), 1):
            for found in _SENTENCE.finditer(text):
                try:
                    sentence = pynmea2.parse(found[0], check=has_checksums)
                    if sentence.timestamp:  # a receiver that has just started has none
                        yield line, _values(sentence)
                except (ValueError, TypeError, AttributeError):
                    damaged += 1
        if damaged:
            self.remarks = [
                f"Skipped {damaged} sentences of {self._file.name} that are damaged or fail their checksum."
            ]


def _values(sentence: Any) -> Fix:
    kind, time = sentence.sentence_type, sentence.timestamp
    values: Fix = {name: float(text) for name, field in _FIELDS[kind].items() if (text := getattr(sentence, field))}
    values["clock"] = datetime.timedelta(0, time.second, 0, round(time.microsecond / 1000), time.minute, time.hour)
    if "speed" in values:
        values["speed"] *= _KNOT
    if kind in ("RMC", "ZDA") and sentence.datestamp:
        values["day"] = datetime.datetime.combine(sentence.datestamp, datetime.time(), datetime.UTC)
    if kind not in ("GST", "ZDA") and sentence.lat and sentence.lon:
        if sentence.mode_indicator.strip("N") if kind == "GNS" else sentence.is_valid:
            if sentence.lat_dir not in ("N", "S") or sentence.lon_dir not in ("E", "W"):
                raise ValueError("a hemisphere is missing")
            values |= {"lat": sentence.latitude, "lon": sentence.longitude}
    return values


def _times(fixes: list[Fix]) -> list[str]:
    """A clock that falls back by half a day has passed midnight. Only some sentences have the date, or none."""
    clocks = [fix["clock"] for fix in fixes]
    days = [0, *itertools.accumulate(int(a - b > _DAY / 2) for a, b in itertools.pairwise(clocks))]
    firsts = [fix["day"] - day * _DAY if "day" in fix else None for fix, day in zip(fixes, days, strict=True)]
    first, times = next(filter(None, firsts), None), []
    for own, day, clock in zip(firsts, days, clocks, strict=True):
        first = own or first
        times.append((first + day * _DAY + clock).isoformat() if first else f"{day} days {clock}")
    return times
