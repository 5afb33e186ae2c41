"""Reading a filter that a user has saved."""

import codecs
from pathlib import Path

from ke.errors import Refused
from ke.language.limits import SOURCE_CHARACTERS


def read_source(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(4 * SOURCE_CHARACTERS + 8)  # enough for the language to see that it is too long
    except OSError as error:
        raise Refused(f"cannot read {path}: {error.strerror}") from None
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    # An undecodable byte is harmless in a comment. In code it gives a syntax error that names its line.
    return data.decode(encoding, errors="replace").replace("\r\n", "\n").replace("\r", "\n")
