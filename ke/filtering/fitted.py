"""A filter with all that it needs to run, in a form that a checkpoint can hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from ke.data.system import System, Task
from ke.data.tracks import Tracks
from ke.engines.base import Engine
from ke.engines.choice import EngineName, engine_for
from ke.errors import InputError
from ke.filtering.kalman import KALMAN_STEP
from ke.filtering.noise import Noise, least_squares
from ke.filtering.trial import Trial
from ke.language.trace import MEMORY_SIZE, trace


@dataclass(frozen=True, eq=False)
class Fitted:
    source: str
    noise: Noise
    system: System
    task: Task
    memory_size: int = MEMORY_SIZE

    def __post_init__(self) -> None:
        n, m = self.system.n, self.system.m
        shapes = [tuple(matrix.shape) for matrix in self.noise] + [np.shape(self.system.F), np.shape(self.system.H)]
        if shapes != [(n, n), (m, m), (n, n), (n, n), (m, n)] or self.task not in get_args(Task):
            raise InputError("the filter is damaged: its Q, R, P0, F, H and task do not fit together")

    @classmethod
    def kalman(cls, system: System, task: Task, train: Tracks) -> "Fitted":
        """The Kalman filter with least-squares noise."""
        return cls(KALMAN_STEP[task], least_squares(system, train), system, task)

    def engine(self, name: EngineName = "auto", device: torch.device | str = "cpu") -> Engine:
        return engine_for(trace(self.source, self.system, self.memory_size), self.system, name, device)

    @torch.no_grad()
    def estimate(self, trial: Trial, engine: EngineName = "auto") -> Tensor:
        device = trial.tracks.states.device
        return self.engine(engine, device).estimate(trial, self.noise.to(device))

    def to_dict(self) -> dict[str, Any]:
        plain = {"system": dataclasses.asdict(self.system), "noise": self.noise.to("cpu").detach()._asdict()}
        return {"source": self.source, "task": self.task, "memory_size": self.memory_size, **plain}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Fitted":
        return cls(**saved | {"system": System(**saved["system"]), "noise": Noise(**saved["noise"])})
