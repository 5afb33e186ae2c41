"""What an engine does."""

from abc import ABC, abstractmethod

from torch import Tensor

from ke.data.system import System
from ke.errors import Refused
from ke.filtering.noise import Noise
from ke.filtering.trial import Trial
from ke.language.graph import Hazard, Step


class Engine(ABC):
    """One graph, ready to run on any trial. The methods raise Refused if the filter fails on any track."""

    name: str

    def __init__(self, step: Step, system: System) -> None:
        self.step, self.system = step, system

    @abstractmethod
    def roll_out(self, trial: Trial, noise: Noise, constants: Tensor | None, covariances: bool) -> Tensor:
        """A row a step: x, followed by the flattened P if that is asked for."""

    def estimate(self, trial: Trial, noise: Noise, constants: Tensor | None = None) -> Tensor:
        """(steps, n)."""
        return self.roll_out(trial, noise, constants, False)

    def mean_squared_error(self, trial: Trial, noise: Noise, constants: Tensor | None = None) -> Tensor:
        """Differentiable in the noise and the constants."""
        return trial.squared_errors(self.estimate(trial, noise, constants)).mean()

    def by_track(self, trial: Trial, noise: Noise, constants: Tensor | None = None) -> tuple[Tensor, Tensor] | None:
        """Each track's sum of squared errors, and its gradient in Q, R, P0 and the constants, flattened and joined.

        None from an engine that would pay more for this than for one gradient.
        """
        return None


def failure(hazard: Hazard) -> Refused:
    return Refused(f"fails on the data: {hazard.reason}", hazard.line)


def not_finite() -> Refused:
    """Estimates past 1e100 count too, so that squared errors stay finite."""
    return Refused("fails on the data: an estimate is not finite")
