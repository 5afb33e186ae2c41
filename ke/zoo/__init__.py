"""The filter that the search recommends for each benchmark and task. `ke.load` takes these names."""

import inspect
from pathlib import Path
from typing import Any

import torch
import yaml

from ke.errors import InputError
from ke.filters.fitted import Fitted
from ke.filters.parameters import Parameters, Second
from ke.filters.system import System

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def entry(name: str) -> dict[str, Any]:
    """The filter's source, Q, R and P0, its test figures, its proposer, and the command that found it."""
    if name not in names():
        raise InputError(f"{name} is neither a checkpoint file nor one of the zoo's filters: {', '.join(names())}")
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8"))


def _tuples(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _fitted(name: str) -> Fitted:
    saved = entry(name)
    system = System(**{key: _tuples(saved[key]) for key in inspect.signature(System).parameters if key in saved})
    values = (saved["Q"], saved["R"], saved["P0"], saved.get("model_constants", []))
    parameters = Parameters(*(torch.tensor(value, dtype=torch.float64) for value in values))
    second = (
        Second(*(torch.tensor(saved[name], dtype=torch.float64) for name in Second._fields)) if "C_Q" in saved else None
    )
    calibration = tuple(saved["calibration"])
    return Fitted(saved["source"], parameters, system, saved["task"], saved["memory_size"], calibration, second)
