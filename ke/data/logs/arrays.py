"""Tables that are not text: Parquet, NPZ, and DataFrames or arrays in memory."""

import contextlib
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from ke.data.logs import limits
from ke.data.logs.names import key, shown
from ke.data.logs.sheet import Cells, Source
from ke.errors import InputError


@contextlib.contextmanager
def _reading(name: object, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{name} cannot be read as {kind}: {shown(error)}") from None


class Parquet(Source):
    def __init__(self, file: Path) -> None:
        self.name = str(file)
        with _reading(file, "Parquet"):
            self._file = pyarrow.parquet.ParquetFile(file)
        limits.check_rows(file, self._file.metadata.num_rows)
        self.header = self._file.schema_arrow.names

    def read(self, columns: list[int]) -> tuple[list[Cells], np.ndarray]:
        with _reading(self.name, "Parquet"), self._file:
            table = self._file.read(list({self.header[i] for i in columns}))
        return [table[self.header[i]] for i in columns], np.arange(len(table)) + 1


class Arrays(Source):
    """An array `z` of shape (rows, k) or (tracks, steps, k) gives the columns z_0, z_1 and so on.

    The last shape, or an array `lengths`, also gives a column `track`.
    """

    def __init__(self, name: str, arrays: Mapping[Any, Any] | pd.DataFrame) -> None:
        if isinstance(arrays, pd.DataFrame):
            named = [level for level in arrays.index.names if level is not None and level not in arrays.columns]
            arrays = arrays.reset_index(named) if named else arrays
        self.name, self.implies_tracks = name, False
        self._groups: dict[str, list[str]] = {}
        self._columns: list[tuple[str, Any]] = []
        with _reading(name, "arrays"):
            items = [(str(k), v if isinstance(v, pd.Series) else np.asarray(v)) for k, v in arrays.items()]
        stack = next((values.shape[:2] for _, values in items if values.ndim == 3), None)
        for label, values in items:
            self._add(label, values.reshape(-1, *values.shape[2:]) if values.shape[:2] == stack else values)
        lengths = np.full(*stack) if stack else dict(items).get("lengths")
        rows = max((len(values) for _, values in self._columns), default=0)
        limits.check_rows(name, rows)
        if lengths is not None and len(lengths) < rows and "track" not in dict(items):
            if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 0).any() or lengths.sum() != rows:
                raise InputError(f"{name}: lengths must be whole numbers that add up to the {rows} rows")
            self._columns.append(("track", np.repeat(np.arange(len(lengths)), lengths.astype(int))))
            self.implies_tracks = True
        self.header = [label for label, _ in self._columns]

    def _add(self, label: str, values: Any) -> None:
        if getattr(values.dtype, "names", None) and values.ndim == 1:
            self._columns += [(field, values[field]) for field in values.dtype.names]
        elif values.ndim == 1:
            self._columns.append((label, values))
        elif values.ndim == 2 and values.shape[1] <= 1000:
            self._groups[key(label)] = [f"{label}_{i}" for i in range(values.shape[1])]
            self._columns += zip(self._groups[key(label)], values.T, strict=True)

    def spelled_out(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(column for name in names for column in self._groups.get(key(name), [name]))

    def read(self, columns: list[int]) -> tuple[list[Cells], np.ndarray]:
        chosen = [self._columns[i] for i in columns]
        first, rows = chosen[0][0], len(chosen[0][1])
        for label, values in chosen:
            if len(values) != rows:
                raise InputError(f"{self.name}: {label} has {len(values)} rows, but {first} has {rows}")
        return [_cells(values) for _, values in chosen], np.arange(rows) + 1


def _cells(values: Any) -> Cells:
    try:
        cells = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # a mix of types, or one that Arrow lacks
        cells = pa.array([None if value is None else str(value) for value in values], pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def read_npz(file: Path) -> Arrays:
    with _reading(file, "NPZ, with arrays of numbers or text and no Python objects"):
        limits.check_archive(file)
        with np.load(file, allow_pickle=False) as arrays:
            return Arrays(str(file), dict(arrays))


def as_columns(given: dict[str, Any]) -> dict[str, np.ndarray]:
    """Joins lists of one array a track into columns, and adds `track`. One 2D array is a single track."""
    first = next(iter(given))
    with _reading("the tracks", "lists of arrays"):
        single = getattr(given[first], "ndim", 0) in (1, 2) and np.asarray(given[first]).dtype != object
        lists = {name: [np.atleast_1d(a) for a in ([value] if single else value)] for name, value in given.items()}
        lengths = [len(track) for track in lists[first]]
        for name, tracks in lists.items():
            if len(tracks) != len(lengths):
                raise InputError(f"{name} has {len(tracks)} tracks, but {first} has {len(lengths)}")
            for i, track in enumerate(tracks):
                expected = (lengths[i], *tracks[0].shape[1 : 1 if name == "time" else 2])
                if track.shape != expected:
                    raise InputError(f"track {i} of {name} must have shape {expected}, not {track.shape}")
        columns = {name: np.concatenate(tracks) for name, tracks in lists.items()}
    return columns | {"track": np.repeat(np.arange(len(lengths)), lengths)}
