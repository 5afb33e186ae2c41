"""Reads saved tracks from an .npz file."""

import zipfile
import zlib
from pathlib import Path

import numpy as np
import torch

from ke.errors import InputError
from ke.filters.system import System
from ke.filters.tracks import Tracks

KEYS = ("lengths", "states", "observations")


def read_reference(file: Path, system: System) -> Tracks:
    """Reads the tracks. `lengths` has one entry a track; `states` and `observations` hold them end to end."""
    lengths, states, observations = _read_arrays(file)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iu" or (lengths < 2).any():
        raise InputError(f"{file}: 'lengths' must be a vector of integers, each at least 2.")
    steps = sum(lengths.tolist())
    for key, array, width in ("states", states, system.n), ("observations", observations, system.m):
        if array.dtype.kind not in "fiu":
            raise InputError(f"{file}: '{key}' must hold real numbers, not {array.dtype}.")
        if array.ndim != 2 or array.shape[1] != width:
            raise InputError(f"{file}: '{key}' has shape {array.shape}, but this benchmark needs {width} columns.")
        if len(array) != steps:
            raise InputError(f"{file}: '{key}' has {len(array)} rows, but 'lengths' adds up to {steps}.")
        finite = np.isfinite(array).all(axis=1)
        if not finite.all():
            raise InputError(f"{file}: {key}[{finite.argmin()}] holds a NaN or an infinity.")
    return Tracks(
        torch.from_numpy(np.ascontiguousarray(states, dtype=np.float64)),
        torch.from_numpy(np.ascontiguousarray(observations, dtype=np.float64)),
        torch.from_numpy(lengths.astype(np.int64)),
    )


def _read_arrays(file: Path) -> list[np.ndarray]:
    if not file.is_file():
        raise InputError(
            f"{file} does not exist. Set --data.path to an .npz file of saved tracks, or leave it out to simulate."
        )
    try:
        with file.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in KEYS if key in archive}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{file} is not a readable .npz file of plain arrays: {error}") from error
    for key in KEYS:
        if key not in arrays:
            raise InputError(f"{file} has no array '{key}'. It needs {', '.join(KEYS)}.")
    return [arrays[key] for key in KEYS]
