"""A filter with all that it needs to run, in a form that a checkpoint can hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ke.engines.base import Values
from ke.engines.choice import EngineName
from ke.errors import InputError
from ke.filters.contract import MEMORY_SIZE
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters, Second
from ke.filters.runner import Runner
from ke.filters.system import System, Task
from ke.filters.tracing import FilterSource
from ke.filters.tracks import Tracks
from ke.filters.without_truth import kalman_noise


class Estimates(NamedTuple):
    x: Tensor  # (steps, n)
    P: Tensor | None = None  # (steps, n, n), from a method that has one


@dataclass(frozen=True, eq=False)
class Fitted:
    source: str
    parameters: Parameters
    system: System
    task: Task
    memory_size: int = MEMORY_SIZE
    # What turns its own P into the one that it gives out. Checkpoints before format 3 have the first alone.
    calibration: tuple[float, ...] | None = None
    second: Second | None = None

    def __post_init__(self) -> None:
        n, m = self.system.n, self.system.m
        shapes = [tuple(matrix.shape) for matrix in self.parameters.noise] + [
            np.shape(self.system.F),
            np.shape(self.system.H),
        ]
        if shapes != [(n, n), (m, m), (n, n), (n, n), (m, n)] or self.task not in get_args(Task):
            raise InputError("the filter is damaged: its Q, R, P0, F, H and task do not fit together")
        scales = np.array(self.calibration or np.ones(n), dtype=float)
        if scales.shape != (n,) or not (scales > 0).all() or not 0 < self.system.dt < np.inf:
            raise InputError("the filter is damaged: its calibration and its dt must be numbers above zero")

    @classmethod
    def kalman(cls, system: System, task: Task, train: Tracks) -> "Fitted":
        """The Kalman filter with the noise that the tracks show."""
        return cls(KALMAN_STEP[task], kalman_noise(system, train), system, task)

    @property
    def filter_source(self) -> FilterSource:
        return FilterSource(self.source, self.memory_size, second=self.second is not None)

    @property
    def calibration_values(self) -> Values:
        """By their names in the protocol."""
        scales = torch.tensor(self.calibration or [1.0] * self.system.n, dtype=torch.float64)
        return {"calibration": scales} | (self.second._asdict() if self.second else {})

    def is_same(self, other: "Fitted") -> bool:
        """Whether it has the same source and numbers, whatever its calibration."""
        return self.source == other.source and all(map(torch.equal, self.parameters, other.parameters))

    def uncalibrated(self) -> "Fitted":
        """It has the same estimates, and gives out its own P."""
        return dataclasses.replace(self, calibration=None, second=None)

    def runner(self, dataset: Dataset, engine: EngineName = "auto") -> Runner:
        return Runner(self.source, dataset, self.memory_size, engine, second=self.second is not None)

    def estimate(self, dataset: Dataset, engine: EngineName = "auto") -> Tensor:
        runner = self.uncalibrated().runner(dataset, engine)
        return runner.estimate(dataset, self.parameters.to(dataset.tracks.states.device))

    def losses(self, dataset: Dataset, engine: EngineName = "auto") -> Tensor:
        runner = self.uncalibrated().runner(dataset, engine)
        return runner.losses(dataset, self.parameters.to(dataset.tracks.states.device))

    def estimates(self, dataset: Dataset, engine: EngineName | Runner = "auto") -> Estimates:
        """With the covariances that it gives out."""
        runner = engine if isinstance(engine, Runner) else self.runner(dataset, engine)
        device = dataset.tracks.states.device
        calibration = {name: values.to(device) for name, values in self.calibration_values.items()}
        return Estimates(*runner.given_out(dataset, self.parameters.to(device), None, ("x", "P"), calibration).values())

    @property
    def model_source(self) -> str:
        """With its fitted constants."""
        return self.system.traced_model.with_constants(self.parameters.model.tolist())

    def model_constants(self) -> list[dict[str, Any]]:
        """Each of the model's floats, as it was written and as it was fitted."""
        return self.system.traced_model.changes(self.parameters.model.tolist())

    def to_dict(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "parameters"}
        plain["second"] = self.second and self.second._asdict()
        return plain | {"system": dataclasses.asdict(self.system), "noise": self.parameters.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Fitted":
        plain = {name: value for name, value in saved.items() if name != "noise"}
        plain["second"] = Second(**saved["second"]) if saved.get("second") else None
        return cls(**plain | {"system": System(**saved["system"]), "parameters": Parameters(**saved["noise"])})
