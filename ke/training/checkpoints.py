"""Reading checkpoints, which may be damaged or come from a stranger. They hold tensors and plain values only."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Self

import torch

from ke.errors import InputError, Refused
from ke.filters.fitted import Fitted
from ke.training.integrity import check_candidates, check_contents, is_integer

KEY = "kalman_evolve"
FORMAT = 1


def read_checkpoint(path: str | PathLike) -> dict[str, Any]:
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
    _check(checkpoint, str(path))
    return checkpoint


def read_filter(path: str | PathLike) -> Fitted:
    part = read_checkpoint(path)[KEY]
    if part["method"] in ("lstm", "kalmannet"):
        raise InputError(f"{path} holds a network ({part['method']}); only kf, okf, ke and oke have a filter step")
    if part["method"] not in part["filters"]:
        raise InputError(f"{path} holds no whole filter")
    return Fitted.from_dict(part["filters"][part["method"]])


def our_part(checkpoint: Any) -> dict[str, Any]:
    """Of a checkpoint that Lightning has read for a module, which will use a search's candidates too."""
    _check(checkpoint, "the checkpoint")
    with damage_reported():
        check_candidates(checkpoint, Fitted.from_dict(checkpoint[KEY]["filters"]["kf"]).system)
    return checkpoint[KEY]


def _check(checkpoint: Any, name: str) -> None:
    part = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(part, dict) or not is_integer(part.get("format"), 1):
        raise InputError(f"{name} is not a checkpoint of Kalman Evolve")
    if part["format"] > FORMAT:
        raise InputError(f"{name} has format {part['format']}, and this version reads up to {FORMAT}: please upgrade")
    with damage_reported(name):
        try:
            check_contents(checkpoint, part)
        except Refused as refusal:
            raise Refused(f"{refusal.reason} (in a filter of {name})", refusal.line) from None


@contextmanager
def damage_reported(name: str = "the checkpoint") -> Iterator[None]:
    """Around code that takes a checkpoint apart. It is a decorator too."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {str(error)[:100]}") from error
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged: {ascii(str(error))[1:-1][:200]}") from error


class SafeLoading:
    """For modules and benchmarks. Left to itself, Lightning may unpickle anything and build the classes named."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """As Lightning's, but always with `weights_only=True`."""
        if isinstance(checkpoint_path, str | PathLike) and "://" not in str(checkpoint_path):
            read_checkpoint(checkpoint_path)  # before a constructor meets the settings of a newer format
        kwargs |= {"weights_only": True, "_instantiator": None}
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)  # type: ignore[misc]
