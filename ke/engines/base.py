"""What an engine does."""

from abc import ABC, abstractmethod

from torch import Tensor

from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.noise import Noise
from ke.filters.system import System
from ke.language.graph import Hazard, Step


class Engine(ABC):
    """One graph, ready to run on any dataset. The methods raise Refused if the filter fails on any track."""

    name: str

    def __init__(self, step: Step, system: System) -> None:
        self.step, self.system = step, system

    @abstractmethod
    def roll_out(self, dataset: Dataset, noise: Noise, constants: Tensor | None, covariances: bool) -> Tensor:
        """A row a step: x, followed by the flattened P if that is asked for."""

    def estimate(self, dataset: Dataset, noise: Noise, constants: Tensor | None = None) -> Tensor:
        """(steps, n)."""
        return self.roll_out(dataset, noise, constants, False)

    def mean_squared_error(self, dataset: Dataset, noise: Noise, constants: Tensor | None = None) -> Tensor:
        """Differentiable in the noise and the constants."""
        return dataset.squared_errors(self.estimate(dataset, noise, constants)).mean()

    def by_track(self, dataset: Dataset, noise: Noise, constants: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
        """Each track's sum of squared errors, and its gradient in Q, R, P0 and the constants, flattened and joined.

        None from an engine that would pay more for this than for one gradient.
        """
        return None


def failure(hazard: Hazard) -> Refused:
    return Refused(f"fails on the data: {hazard.reason}", hazard.line)


def not_finite() -> Refused:
    """Estimates past 1e100 count too, so that squared errors stay finite."""
    return Refused("fails on the data: an estimate is not finite")
