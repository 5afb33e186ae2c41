"""Opening a checkpoint, which may be damaged or come from a stranger. It holds tensors and plain values only."""

import zipfile
from os import PathLike
from pathlib import Path
from typing import Any, Self

import torch

from ke.errors import InputError

KEY = "kalman_evolve"
FORMAT = 6


def open_checkpoint(path: str | PathLike) -> dict[str, Any]:
    """Of a format that this version reads. `ke.training.checkpoints` checks the rest."""
    if not Path(path).is_file():
        raise InputError(f"there is no checkpoint file at {path}")
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:  # torch writes checksums, and does not read them
                raise zipfile.BadZipFile
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{path} is damaged, or is not a checkpoint of tensors and plain values") from error
    check_format(checkpoint, str(path))
    return checkpoint


def check_format(checkpoint: Any, name: str) -> None:
    part = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(part, dict) or type(part.get("format")) is not int or part["format"] < 1:
        raise InputError(f"{name} is not a checkpoint of Kalman Evolve")
    if part["format"] > FORMAT:
        raise InputError(f"{name} has format {part['format']}, and this version reads up to {FORMAT}: please upgrade")


class SafeLoading:
    """For modules and benchmarks. Left to itself, Lightning may unpickle anything and build the classes named."""

    _read_checkpoint = staticmethod(open_checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As Lightning's, but always with `weights_only=True`."""
        if isinstance(checkpoint_path, str | PathLike) and "://" not in str(checkpoint_path):
            cls._read_checkpoint(checkpoint_path)  # before a constructor meets the settings of a newer format
        kwargs |= {"weights_only": True, "_instantiator": None}
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)  # type: ignore[misc]
