"""Which engine runs a recurrence, and on which device. It goes by sizes and never by a clock, so a run repeats."""

import contextlib
import functools
from typing import Literal

import torch
from torch import Tensor

from ke.engines.base import Engine, Recurrence, Sequences
from ke.engines.fused.engine import FusedEngine
from ke.engines.fused.tape import Unsupported
from ke.engines.on_host import OnHost
from ke.engines.stepped.engine import TorchEngine

EngineName = Literal["auto", "torch", "fused"]

# Sequences that run at a time, on average. While the host dispatches the torch operations of one time step, a core
# takes the fused engine through up to 7,000 rows (tests/speed/operations.py), and a host may have 16 cores.
WIDE = 100_000

_torch_engine = functools.lru_cache(maxsize=8)(TorchEngine)  # it keeps its plans from pass to pass


def device_for(name: EngineName, lengths: Tensor, offered: torch.device | str) -> torch.device:
    """Where sequences of these lengths are run: on the device that is offered, or on the CPU."""
    is_wide = int(lengths.sum()) >= WIDE * int(lengths.max())
    return torch.device(offered if name == "torch" or (name == "auto" and is_wide) else "cpu")


def engine_for(recurrence: Recurrence, name: EngineName = "auto") -> Engine:
    """For the CPU: fused unless told otherwise, and torch for a graph with an operation that fused lacks."""
    if name != "torch":
        with contextlib.suppress(Unsupported):
            return FusedEngine(recurrence)
    return TorchEngine(recurrence)


def placed(engine: Engine, name: EngineName, sequences: Sequences) -> Engine:
    """What runs these sequences in place of that engine, wherever they lie. Its results lie with them."""
    if sequences.device.type == "cpu" or isinstance(engine, TorchEngine):
        return engine
    if device_for(name, sequences.lengths, sequences.device).type == "cpu":
        return OnHost(engine)
    return _torch_engine(engine.recurrence)
