"""Which engine runs a graph."""

import contextlib
from typing import Literal

import torch

from ke.engines.base import Engine
from ke.engines.batched import TorchEngine
from ke.engines.fused.engine import FusedEngine
from ke.engines.fused.tape import Unsupported
from ke.errors import InputError
from ke.filters.system import System
from ke.language.graph import Step

EngineName = Literal["auto", "torch", "fused"]


def engine_for(step: Step, system: System, name: EngineName = "auto", device: torch.device | str = "cpu") -> Engine:
    """Fused on a CPU unless told otherwise, and torch for a graph with an operation that fused lacks."""
    on_cpu = torch.device(device).type == "cpu"
    if name == "fused" and not on_cpu:
        raise InputError(f"the fused engine runs on the CPU, not on {device}: use --trainer.accelerator cpu")
    if name != "torch" and on_cpu:
        with contextlib.suppress(Unsupported):
            return FusedEngine(step, system)
    return TorchEngine(step, system)
