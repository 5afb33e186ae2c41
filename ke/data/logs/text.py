"""Any text file as UTF-8 with one kind of line end."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import charset_normalizer

from ke.data.logs import limits
from ke.data.logs.names import key
from ke.errors import InputError

_PACKED: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_NOT_TEXT = {
    b"PK\x03\x04": "a ZIP archive, or a workbook that is not .xlsx",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"\x89HDF": "an HDF5 file",
    b"MATLAB ": "a MATLAB file",
    b"\x93NUMPY": "one NumPy array without names",
    b"#ROSBAG": "a ROS bag",
    b"%PDF": "a PDF",
    b"SQLite format": "a database",
    b"ARROW1": "a Feather file",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_SCRIPTS = ["cp1251", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]
_WESTERN = "cp1252"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode(_WESTERN, "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("ke.western", _as_western)


def read_text(file: Path, encoding: str | None = None, expected: Sequence[str] = ()) -> tuple[bytes, str | None]:
    """The text, and its code page if that had to be guessed. Words that are `expected` in it settle the guess."""
    data, guess = _unpacked(file), None
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{file} is {kind}, not text: save the table as CSV")
    wide = _wide_encoding(data)
    if wide or not _is_utf8(data):
        if not wide and not encoding:
            guess = _code_page(data, expected)
        try:
            # Bytes that are valid UTF-8 stay so, since files get edited and joined on several systems.
            text = (
                data.decode("utf-8", "ke.western")
                if guess == _WESTERN
                else data.decode(wide or encoding or guess or "")
            )
        except UnicodeError as error:
            raise InputError(f"{file} is not valid {wide or encoding or guess} text: save it as UTF-8") from error
        data = text.encode()
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > 20:
        raise InputError(f"{file} is not a text file: save the table as CSV")
    for old, new in (codecs.BOM_UTF8, b""), (b"\r\n", b"\n"), (b"\r", b"\n"):
        data = data.replace(old, new) if old[0] in data else data  # looking for one byte is much faster
    return data.rstrip(b"\x1a"), guess


def first_bytes(file: Path) -> bytes:
    if not file.is_file():
        raise InputError(f"{file} is not a file" if file.exists() else f"there is no file {file}")
    try:
        with file.open("rb") as stream:
            return stream.read(8)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}") from None


def _unpacked(file: Path) -> bytes:
    start = first_bytes(file)
    limits.check_bytes(file, file.stat().st_size)
    opener = next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), open)
    parts: list[bytes] = []
    try:
        with opener(file, "rb") as stream:
            while part := stream.read(1 << 24):
                parts.append(part)
                limits.check_bytes(file, sum(map(len, parts)))
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{file} is damaged or cut off: {error}") from None
    return b"".join(parts)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[:400:2], data[1:400:2]  # without a BOM, every other byte of mostly ASCII text is zero
    if abs(even.count(0) - odd.count(0)) > len(even) / 2:
        return "utf-16-le" if odd.count(0) > even.count(0) else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _code_page(data: bytes, expected: Sequence[str]) -> str:
    head = data[:100_000]
    foreign = [key(word) for word in expected if not word.isascii()]
    for page in [_WESTERN, "cp1250", *_OTHER_SCRIPTS, "cp1254", "cp1257", "cp850", "mac_roman"] if foreign else []:
        text = key(head.decode(page, "replace"))
        if all(word in text for word in foreign):
            return page
    start = re.search(rb"[\x80-\xff]", data)
    assert start
    sample = data[start.start() : start.start() + 100_000]
    words = [word for word in dict.fromkeys(re.split(rb"[,;\t\r\n\"]", sample)[:-1]) if not _is_utf8(word)]
    if any(re.search(rb"[\x80-\xff]{3}", word) for word in words):  # Western accents come one or two at a time
        for match in charset_normalizer.from_bytes(b" ".join(words), cp_isolation=_OTHER_SCRIPTS):
            with contextlib.suppress(UnicodeError):
                data.decode(match.encoding)
                return match.encoding
    return _WESTERN
