"""The Optimized Kalman Filter (Greenberg, Yannay and Mannor, 2023): Q, R and P0 fitted on the task's own error."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from baselines.fallback import Fallback
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import descend, log_rmse
from ke.filters.noise import positive_definite
from ke.filters.runner import Runner
from ke.training.module import FilterModule

# Converged: the last 20 iterations together took less than a thousandth of a percent off the RMSE.
TOLERANCE, PATIENCE, MOST_ITERATIONS = 1e-5, 20, 500
_SETTINGS = MOST_ITERATIONS, TOLERANCE, PATIENCE


class OKF(FilterModule):
    """The Kalman filter, with its noise fitted through Cholesky factors. An epoch is 20 iterations of BFGS.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        engine: What runs the filter. `auto` is `fused` on a CPU and `torch` on a GPU.
    """

    method = "okf"
    steps_per_epoch = 20
    factors: Factors
    _runner: Runner
    _fallback: Fallback
    _converged = False

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and "okf" not in self.filters:
            self.factors, self.filters["okf"] = _start(self.filters["kf"]), self.filters["kf"]

    def configure_optimizers(self) -> BFGS:
        self._optimizer = BFGS(self.factors.vector, TOLERANCE, PATIENCE)
        return self._optimizer

    def on_fit_start(self) -> None:
        self.trainer.should_stop |= self._converged  # a resumed fit would take one more step

    def on_train_start(self) -> None:
        train = self.dataset("train", self.benchmark.splits.train.to(self.device))
        self._runner = self.filters["kf"].runner(train, self.engine)
        validation = self.dataset("validation", self.benchmark.splits.validation.to(self.device))
        self._fallback = Fallback(self.filters["kf"], self._runner, train, validation, _SETTINGS)

    def training_step(self, tracks: Tracks) -> Tensor:
        """Every rank runs the entire split and takes rank 0's loss, so that their line searches stay in step."""
        loss = log_rmse(self._runner, self.dataset("train", tracks), self.factors)
        return loss + (self.trainer.strategy.broadcast(loss.item()) - loss.detach())

    def on_train_batch_end(self, *args: Any) -> None:
        self._converged = self._optimizer.converged
        self.filters["okf"], self.notes["okf"] = self._fallback.best(self.factors()[0].detach(), self._converged)
        self.log("train/rmse", math.exp(self._optimizer.losses[-1]), prog_bar=True, batch_size=1)
        self.trainer.should_stop |= self._converged

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["converged"] = self._converged

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._converged = bool(checkpoint.get("converged"))
        if not hasattr(self, "factors"):  # their sizes come from the data
            self.factors = _start(self.filters["kf"])


def _start(kf: Fitted) -> Factors:
    return Factors(positive_definite(kf.parameters, kf.system), kf.system)


class Converged(NamedTuple):
    fitted: Fitted
    note: str
    curve: list[float]  # the train RMSE at each iteration


def converged_okf(kf: Fitted, train: Dataset, validation: Dataset, engine: EngineName) -> Converged:
    """What the module above arrives at, for use inside another Trainer's run."""
    factors, runner = _start(kf).to(train.tracks.states.device), kf.runner(train, engine)
    optimizer = BFGS(factors.vector, TOLERANCE, PATIENCE)
    descend(optimizer, runner, train, factors, MOST_ITERATIONS)
    fitted, note = Fallback(kf, runner, train, validation, _SETTINGS).best(factors()[0].detach(), optimizer.converged)
    fitted = replace(fitted, parameters=fitted.parameters.to("cpu"))
    return Converged(fitted, note, [math.exp(loss) for loss in optimizer.losses])
