"""A filter with all that it needs to run, in a form that a checkpoint can hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from ke.engines.base import Engine
from ke.engines.choice import EngineName, engine_for
from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import Noise, least_squares
from ke.filters.system import System, Task
from ke.filters.tracks import Tracks
from ke.language.trace import MEMORY_SIZE, trace


class Estimates(NamedTuple):
    x: Tensor  # (steps, n)
    P: Tensor | None = None  # (steps, n, n), from a method that has one
    calibration: Tensor | None = None  # (n, n), the factors that the filter's own P was multiplied by


@dataclass(frozen=True, eq=False)
class Fitted:
    source: str
    noise: Noise
    system: System
    task: Task
    memory_size: int = MEMORY_SIZE
    # Only x is fitted, so P can be off by any factor. These scale each standard deviation to the errors on validation.
    calibration: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        n, m = self.system.n, self.system.m
        shapes = [tuple(matrix.shape) for matrix in self.noise] + [np.shape(self.system.F), np.shape(self.system.H)]
        if shapes != [(n, n), (m, m), (n, n), (n, n), (m, n)] or self.task not in get_args(Task):
            raise InputError("the filter is damaged: its Q, R, P0, F, H and task do not fit together")
        scales = np.array(self.calibration or np.ones(n), dtype=float)
        if scales.shape != (n,) or not (scales > 0).all() or not 0 < self.system.dt < np.inf:
            raise InputError("the filter is damaged: its calibration and its dt must be numbers above zero")

    @classmethod
    def kalman(cls, system: System, task: Task, train: Tracks) -> "Fitted":
        """The Kalman filter with least-squares noise."""
        return cls(KALMAN_STEP[task], least_squares(system, train), system, task)

    def engine(self, name: EngineName = "auto", device: torch.device | str = "cpu") -> Engine:
        return engine_for(trace(self.source, self.system, self.memory_size, task=self.task), self.system, name, device)

    @torch.no_grad()
    def estimate(self, dataset: Dataset, engine: EngineName = "auto") -> Tensor:
        return self._roll_out(dataset, engine, False)

    @torch.no_grad()
    def estimates(self, dataset: Dataset, engine: EngineName | Engine = "auto") -> Estimates:
        """With their covariances, calibrated."""
        rows, n = self._roll_out(dataset, engine, True), self.system.n
        scales = rows.new_tensor(self.calibration or [1.0] * n)
        factors = scales.outer(scales)
        return Estimates(rows[:, :n], rows[:, n:].unflatten(1, (n, n)) * factors, factors if self.calibration else None)

    def _roll_out(self, dataset: Dataset, engine: EngineName | Engine, covariances: bool) -> Tensor:
        device = dataset.tracks.states.device
        if not isinstance(engine, Engine):
            engine = dataclasses.replace(self, system=dataset.system).engine(engine, device)
        return engine.roll_out(dataset, self.noise.to(device), None, covariances)

    def calibrated(self, dataset: Dataset, engine: EngineName = "auto") -> "Fitted":
        """So that on this dataset each component's error is, in the mean square, one standard deviation."""
        x, P, _ = dataclasses.replace(self, calibration=None).estimates(dataset, engine)
        assert P is not None
        errors = x[dataset.rows] - dataset.tracks.states[dataset.rows + int(self.task == "nsp")]
        variances = P[dataset.rows].diagonal(dim1=1, dim2=2)
        scales = torch.where(variances > 0, errors.square() / variances, torch.nan).nanmean(0).sqrt()
        scales = torch.where(scales.isfinite() & (scales > 0), scales, 1.0)
        return dataclasses.replace(self, calibration=tuple(scales.tolist()))

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {
            "system": dataclasses.asdict(self.system),
            "noise": self.noise.to("cpu").detach()._asdict(),
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> "Fitted":
        return cls(**saved | {"system": System(**saved["system"]), "noise": Noise(**saved["noise"])})
