"""A receiver's fixes as a table. Such a file says what its columns are, so it needs no problem file."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ke.data.logs.sheet import Cells, Source

Fix = dict[str, Any]  # by column, without the values that it lacks
PROBLEM = {"track": "track", "time": "time", "observed": ["lat", "lon"], "geodetic": ["lat", "lon"]}
PROBLEM |= {"motion": "constant_velocity"}


class Fixes(Source):
    def __init__(self, file: Path, data: bytes) -> None:
        """`data` is the file's text, as `read_text` gives it."""
        self.name, self._file, self.text = str(file), file, data.decode()

    def fixes(self) -> dict[int, Fix]:
        """By the number that a message gives as their row."""
        raise NotImplementedError

    def read(self, columns: list[int]) -> tuple[list[Cells], np.ndarray]:
        fixes, names = self.fixes(), [self.header[i] for i in columns]
        kinds = [pa.string() if name in ("track", "time") else pa.float64() for name in names]
        cells = ([fix.get(name) for fix in fixes.values()] for name in names)
        return [pa.chunked_array([values], kind) for values, kind in zip(cells, kinds, strict=True)], np.array([*fixes])
