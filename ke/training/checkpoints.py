"""Our part of a checkpoint. It holds tensors and plain values only, so it loads with weights_only=True."""

from os import PathLike
from pathlib import Path
from typing import Any

import torch

from ke.errors import InputError
from ke.filtering.fitted import Fitted

KEY = "kalman_evolve"
FORMAT = 1


def read_checkpoint(path: str | PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise InputError(f"there is no checkpoint file at {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"{path} is damaged, or is not a checkpoint of tensors and plain values") from error
    our_part(checkpoint, str(path))
    return checkpoint


def our_part(checkpoint: Any, name: str = "the file") -> dict[str, Any]:
    part = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(part, dict) or not isinstance(part.get("format"), int):
        raise InputError(f"{name} is not a checkpoint of Kalman Evolve")
    if part["format"] > FORMAT:
        raise InputError(f"{name} has format {part['format']}, and this version reads up to {FORMAT}: please upgrade")
    return part


def read_filter(path: str | PathLike) -> Fitted:
    part = read_checkpoint(path)[KEY]
    if part.get("method") in ("lstm", "kalmannet"):
        raise InputError(f"{path} holds a network ({part['method']}); only kf, okf, ke and oke have a filter step")
    try:
        return Fitted.from_dict(part["filters"][part["method"]])
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} holds no whole filter") from error
