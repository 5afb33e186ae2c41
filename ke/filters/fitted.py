"""A filter with all that it needs to run, in a form that a checkpoint can hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ke.engines.choice import EngineName
from ke.errors import InputError
from ke.filters.contract import MEMORY_SIZE
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.system import System, Task
from ke.filters.tracing import FilterSource
from ke.filters.tracks import Tracks


class Estimates(NamedTuple):
    x: Tensor  # (steps, n)
    P: Tensor | None = None  # (steps, n, n), from a method that has one
    calibration: Tensor | None = None  # (n, n), the factors that the filter's own P was multiplied by


@dataclass(frozen=True, eq=False)
class Fitted:
    source: str
    parameters: Parameters
    system: System
    task: Task
    memory_size: int = MEMORY_SIZE
    # Only x is fitted, so P can be off by any factor. These scale each standard deviation to the errors on validation.
    calibration: tuple[float, ...] | None = None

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
        """The Kalman filter with least-squares noise."""
        return cls(KALMAN_STEP[task], least_squares(system, train), system, task)

    @property
    def filter_source(self) -> FilterSource:
        return FilterSource(self.source, self.memory_size)

    def runner(self, dataset: Dataset, engine: EngineName = "auto") -> Runner:
        return Runner(self.source, dataset, self.memory_size, engine)

    def estimate(self, dataset: Dataset, engine: EngineName = "auto") -> Tensor:
        return self.runner(dataset, engine).estimate(dataset, self.parameters.to(dataset.tracks.states.device))

    def estimates(self, dataset: Dataset, engine: EngineName | Runner = "auto") -> Estimates:
        """With their covariances, calibrated."""
        runner = engine if isinstance(engine, Runner) else self.runner(dataset, engine)
        parameters = self.parameters.to(dataset.tracks.states.device)
        x, P = runner.given_out(dataset, parameters, None, ("x", "P"), self.calibration).values()
        scales = x.new_tensor(self.calibration or ())
        return Estimates(x, P, scales.outer(scales) if self.calibration else None)

    def calibrated(self, dataset: Dataset, engine: EngineName = "auto") -> "Fitted":
        """So that on this dataset each component's error is, in the mean square, one standard deviation."""
        x, P, _ = dataclasses.replace(self, calibration=None).estimates(dataset, engine)
        assert P is not None
        variances = P[dataset.rows].diagonal(dim1=1, dim2=2)
        scales = torch.where(variances > 0, dataset.errors(x).square() / variances, torch.nan).nanmean(0).sqrt()
        usable = scales.isfinite() & (scales > 0)
        # Fitting leaves one common factor free, so a component without truth takes that of the others.
        common = scales[usable].log().mean().exp() if usable.any() else 1.0
        scales = torch.where(usable, scales, torch.where(scales.isnan(), common, 1.0))
        return dataclasses.replace(self, calibration=tuple(scales.tolist()))

    @property
    def model_source(self) -> str:
        """With its fitted constants."""
        return self.system.traced_model.with_constants(self.parameters.model.tolist())

    def model_constants(self) -> list[dict[str, Any]]:
        """Each of the model's floats, as it was written and as it was fitted."""
        return self.system.traced_model.changes(self.parameters.model.tolist())

    def to_dict(self) -> dict[str, Any]:
        plain = {name: value for name, value in vars(self).items() if name != "parameters"}
        return plain | {"system": dataclasses.asdict(self.system), "noise": self.parameters.to_dict()}

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Fitted":
        plain = {name: value for name, value in saved.items() if name != "noise"}
        return cls(**plain | {"system": System(**saved["system"]), "parameters": Parameters(**saved["noise"])})
