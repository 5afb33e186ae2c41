"""What a checkpoint must hold before any of it is used. Each check raises ValueError, or Refused for a source."""

from typing import Any

import numpy as np
import torch

from ke.errors import InputError, Refused
from ke.filters.fitted import Fitted
from ke.filters.noise import Noise
from ke.filters.system import System
from ke.language import checks, limits
from ke.language.trace import trace

SKETCH_SHAPE = 2, 512
_NEEDED = {"pytorch-lightning_version": str, "global_step": int, "state_dict": dict}
_SECTIONS = ("hyper_parameters", "datamodule_hyper_parameters", "callbacks", "loops", "search", "Custom")


def is_integer(value: Any, least: int, most: int = 2**63) -> bool:
    return type(value) is int and least <= value <= most


def check_contents(checkpoint: dict[str, Any], part: dict[str, Any]) -> None:
    for name, kind in _NEEDED.items():
        _require(isinstance(checkpoint[name], kind), f"its {name} is of the wrong type")
    for name in _SECTIONS:
        _require(isinstance(checkpoint.get(name, {}), dict), f"its {name} is of the wrong type")
    settings = checkpoint.get("hyper_parameters", {}).values()
    _require(not any(isinstance(value, dict) for value in settings), "its settings are not all plain values")
    # These go to terminals, and into the comments of files that are run.
    names = [part["method"], part["benchmark"], *part["filters"], *part["data"]]
    _require(all(isinstance(name, str) and name.isprintable() for name in names), "a name in it is not a line of text")
    sketches = part.get("sketches", {}).values()
    _require(all(sketch.shape == SKETCH_SHAPE for sketch in sketches), "its record of the data has the wrong shape")
    _require("kf" in part["filters"], "it lacks the Kalman filter")
    for name, saved in part["filters"].items():
        fitted = _sound_filter(saved)
        checks.parse(fitted.source)
        if name == part["method"]:  # the others are rows to compare with, and a refusal is their result
            trace(fitted.source, fitted.system, fitted.memory_size, task=fitted.task)


def check_candidates(checkpoint: dict[str, Any], system: System) -> None:
    """Wherever a search and its callbacks keep them. Each is traced too, before it runs."""
    waiting, seen = [checkpoint.get("search"), checkpoint.get("callbacks")], set()
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict | list | tuple) and id(value) not in seen:
            seen.add(id(value))
            waiting += value.values() if isinstance(value, dict) else value
            if isinstance(value, dict) and {"source", "noise"} <= value.keys():
                _check_noise(Noise(**value["noise"]), system)
                try:
                    checks.parse(value["source"])
                except Refused as refusal:
                    raise Refused(f"{refusal.reason} (in a candidate of the checkpoint)", refusal.line) from None


def _sound_filter(saved: dict[str, Any]) -> Fitted:
    system = System(**saved["system"])
    numbers = [number for matrix in (system.F, system.H) for row in matrix for number in row]
    numbers += [system.dt, *(saved.get("calibration") or ())]
    finite = all(isinstance(number, int | float) for number in numbers) and np.isfinite(numbers).all()
    _require(bool(finite), "F, H, dt and the calibration must be finite numbers")
    scored = system.position and all(is_integer(i, 0, system.n - 1) for i in system.position)
    _require(bool(scored), "the scored components are not in the state")
    _require(not system.doppler or (system.n, system.m) == (6, 4), "its H is not that of a Doppler radar")
    _check_noise(Noise(**saved["noise"]), system)
    try:
        fitted = Fitted.from_dict(saved)
    except InputError as error:
        raise ValueError(str(error).removeprefix("the filter is damaged: ")) from None
    _require(is_integer(fitted.memory_size, 0, limits.ELEMENTS), "the memory's size is out of range")
    _require(isinstance(fitted.source, str), "a filter's source is not text")
    return fitted


def _check_noise(noise: Noise, system: System) -> None:
    """The fused engine reads them by address."""
    for name, matrix, size in zip(Noise._fields, noise, (system.n, system.m, system.n), strict=True):
        plain = isinstance(matrix, torch.Tensor) and matrix.layout == torch.strided and not matrix.is_meta
        whole = plain and matrix.shape == (size, size) and matrix.dtype == torch.float64
        _require(whole and bool(matrix.isfinite().all()), f"{name} must be {size} by {size} finite float64 numbers")


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)
