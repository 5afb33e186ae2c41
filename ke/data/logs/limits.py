"""How large a problem and its log may be."""

import zipfile
from pathlib import Path

from ke.errors import InputError

STATE = 24  # components, and as many channels in a measurement
ROWS = 10_000_000
BYTES = 2_000_000_000  # once unpacked
PROBLEM_BYTES = 100_000
MAGNITUDE = 1e20  # a larger number is taken as a logger's code for a missing value


def check_rows(name: object, rows: int) -> None:
    if rows > ROWS:
        raise InputError(f"{name} has over {ROWS:,} rows, which is the limit: use a part of it")


def check_bytes(name: object, size: int) -> None:
    if size > BYTES:
        raise InputError(f"{name} is too large: the limit is {BYTES / 1e9:g} GB, so use a part of it")


def check_archive(file: Path) -> None:
    with zipfile.ZipFile(file) as archive:
        check_bytes(file, sum(member.file_size for member in archive.infolist()))
