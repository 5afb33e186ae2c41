"""The Optimized Kalman Filter (Greenberg, Yannay and Mannor, 2023): Q, R and P0 fitted on the task's own error."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from baselines.noise_choice import Choice, NoiseChoice
from baselines.plain import Plain
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.bfgs import BFGS, Optimizer
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import descend, log_rmse
from ke.filters.held_out import HeldOut
from ke.filters.noise import positive_definite
from ke.filters.runner import Runner
from ke.training.module import FilterModule

# Converged: the last 20 iterations together took less than a thousandth of a percent off the RMSE.
TOLERANCE, PATIENCE, MOST_ITERATIONS = 1e-5, 20, 500


class OKF(FilterModule):
    """The Kalman filter, with its noise fitted through Cholesky factors. An epoch is 20 iterations of BFGS.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        engine: What runs the filter. `auto` is `fused`, or `torch` on a GPU for very many tracks.
    """

    method = "okf"
    steps_per_epoch = 20
    factors: Factors
    _runner: Runner
    _choice: NoiseChoice
    _converged = _moved = False

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and "okf" not in self.filters:
            self.factors, self.filters["okf"] = _start(self.filters["kf"]), self.filters["kf"]

    def configure_optimizers(self) -> Optimizer:
        self._optimizer = BFGS(self.factors.vector, TOLERANCE, PATIENCE)
        return Optimizer(self._optimizer)

    def on_fit_start(self) -> None:
        self.trainer.should_stop |= self._converged  # a resumed fit would take one more step

    def on_train_start(self) -> None:
        train = self.dataset("train", self.benchmark.splits.train)
        self._runner = self.filters["kf"].runner(train, self.engine)
        self._choice = NoiseChoice(self.filters["kf"], self._runner, self.held_out)

    def training_step(self, tracks: Tracks) -> Tensor:
        """Every rank runs the entire split and takes rank 0's loss, so that their line searches stay in step."""
        loss = log_rmse(self._runner, self.dataset("train", tracks), self.factors)
        return loss + (self.trainer.strategy.broadcast(loss.item()) - loss.detach())

    def on_train_batch_end(self, *args: Any) -> None:
        self._converged = self._optimizer.converged
        self.log("train/rmse", math.exp(self._optimizer.losses[-1]), prog_bar=True, batch_size=1)
        self.trainer.should_stop |= self._converged
        self._moved = True

    def on_validation_start(self) -> None:
        self._choose()

    def calibrate(self) -> None:
        self._choose()
        super().calibrate()

    def _choose(self) -> None:
        """Takes the full fit as it stands, or a smaller one. That costs several passes, so it is done when it shows."""
        if not self._moved:
            return
        self._moved, choice = False, self._choice.best(self.factors()[0].detach(), self._converged)
        if not all(map(torch.equal, choice.fitted.parameters, self.filters["okf"].parameters)):  # keeps a calibration
            self.filters["okf"] = choice.fitted
        self.notes["okf"] = choice.note
        self.recommendation = Plain.of(self.held_out, self._choice.kf.errors, choice.errors).recommendation()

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
    okf: Choice
    kf: Choice
    curve: list[float]  # the full fit's train RMSE at each iteration


def converged_okf(kf: Fitted, train: Dataset, held_out: HeldOut, engine: EngineName) -> Converged:
    """What the module above arrives at, for use inside another Trainer's run."""
    factors, runner = _start(kf), kf.runner(train, engine)
    optimizer = BFGS(factors.vector, TOLERANCE, PATIENCE)
    descend(optimizer, runner, train, factors, MOST_ITERATIONS)
    choice = NoiseChoice(kf, runner, held_out)
    okf = choice.best(factors()[0].detach(), optimizer.converged)
    return Converged(okf, choice.kf, [math.exp(loss) for loss in optimizer.losses])
