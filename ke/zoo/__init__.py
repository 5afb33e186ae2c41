"""The best filter that the search has found for each benchmark and task. `ke.load` takes these names."""

from pathlib import Path
from typing import Any

import torch
import yaml

from ke.errors import InputError
from ke.filters.fitted import Fitted
from ke.filters.noise import Noise
from ke.filters.system import System, as_matrix

FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def entry(name: str) -> dict[str, Any]:
    """The filter's source, Q, R and P0, its test figures, its proposer, and the command that found it."""
    if name not in names():
        raise InputError(f"{name} is neither a checkpoint file nor one of the zoo's filters: {', '.join(names())}")
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text(encoding="utf-8"))


def _fitted(name: str) -> Fitted:
    saved = entry(name)
    system = System(
        as_matrix(saved["F"]), as_matrix(saved["H"]), tuple(saved["position"]), saved["doppler"], saved.get("dt", 1.0)
    )
    noise = Noise(*(torch.tensor(saved[key], dtype=torch.float64) for key in Noise._fields))
    return Fitted(saved["source"], noise, system, saved["task"], saved["memory_size"], tuple(saved["calibration"]))
