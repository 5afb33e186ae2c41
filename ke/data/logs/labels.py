"""Which track, and which split, each row belongs to."""

import contextlib
import re
import unicodedata

import numpy as np

from ke.data.logs.dates import in_order_of_date
from ke.data.logs.names import key, natural
from ke.data.logs.sheet import Sheet, distinct

SPLITS = ("train", "validation", "test")
_SPLIT_WORDS = {"train": 0, "training": 0, "validation": 1, "validate": 1, "valid": 1, "val": 1, "dev": 1}
_SPLIT_WORDS |= {"test": 2, "testing": 2}


def read_tracks(sheet: Sheet, column: str, kind: str = "track") -> tuple[list[str], np.ndarray]:
    """The track names and each row's index among them. Their order does not depend on row order or file format."""
    cells, cell_of_row = distinct(sheet.text(column))
    if "" in cells:
        sheet.require(cell_of_row != cells.index(""), column, f"names no {kind}, and every row needs one")
    spelled = [_tidy(cell) for cell in cells]
    names = sorted(set(spelled))
    names = in_order_of_date(sorted(names, key=natural))
    with contextlib.suppress(ValueError):
        names = sorted(names, key=float)
    index = {name: i for i, name in enumerate(names)}
    return names, np.array([index[name] for name in spelled])[cell_of_row]


def read_splits(sheet: Sheet, column: str) -> np.ndarray:
    """Each row's index in SPLITS."""
    cells, cell_of_row = distinct(sheet.text(column))
    splits = np.array([_SPLIT_WORDS.get(key(cell), -1) for cell in cells])[cell_of_row]
    sheet.require(splits >= 0, column, "is not train, validation or test")
    return splits


def _tidy(name: str) -> str:
    """Normalises a track name. 7.0 becomes 7, since a program may have saved the column as floats."""
    integer = re.fullmatch(r"(-?\d+)[.,]0+", name)
    return integer[1] if integer else " ".join(unicodedata.normalize("NFC", name).split())
