"""Which engine runs a recurrence."""

import contextlib
from typing import Literal

import torch

from ke.engines.base import Engine, Recurrence
from ke.engines.fused.engine import FusedEngine
from ke.engines.fused.tape import Unsupported
from ke.engines.stepped.engine import TorchEngine
from ke.errors import InputError

EngineName = Literal["auto", "torch", "fused"]


def engine_for(recurrence: Recurrence, name: EngineName = "auto", device: torch.device | str = "cpu") -> Engine:
    """Fused on a CPU unless told otherwise, and torch for a graph with an operation that fused lacks."""
    on_cpu = torch.device(device).type == "cpu"
    if name == "fused" and not on_cpu:
        raise InputError(f"the fused engine runs on the CPU, not on {device}: use --trainer.accelerator cpu")
    if name != "torch" and on_cpu:
        with contextlib.suppress(Unsupported):
            return FusedEngine(recurrence)
    return TorchEngine(recurrence)
