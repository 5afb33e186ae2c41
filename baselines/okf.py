"""The Optimized Kalman Filter (Greenberg, Yannay and Mannor, 2023): Q, R and P0 fitted on the task's own error."""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from baselines.tuning import Tuner
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.bfgs import BFGS, Optimizer
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import Effort, descend, log_rmse
from ke.filters.noise import positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.system import System
from ke.interrupts import Interrupted
from ke.selection.choice import Tuned
from ke.selection.held_out import HeldOut
from ke.training.module import FilterModule, is_last_epoch

# Converged: the last 20 iterations together took less than a thousandth of a percent off the RMSE.
CONVERGED = Effort(iterations=500, tolerance=1e-5, patience=20)
_IN_A_FOLD = 120  # iterations of the published fit in cross-validation, by which any overfitting shows
_SAME = 0.005  # with plenty of data, the published fit is `okf` unless its error is this share above that of ours


class OKF(FilterModule):
    """The Kalman filter, with its noise fitted through Cholesky factors.

    An epoch is 20 iterations of BFGS on the published fit, which starts from least squares and has no prior. Where
    data is scarce or that fit does worse, it is the row `okf_full`, and `okf` comes from the regularized fit.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        engine: What runs the filter. `auto` is `fused`, or `torch` on a GPU for very many tracks.
    """

    method = "okf"
    steps_per_epoch = 20
    factors: Factors
    _runner: Runner
    _tuner: Tuner
    _converged = _moved = False

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and "okf" not in self.filters:
            self.factors, self.filters["okf"] = _start(self.filters["kf"].parameters, self.system), self.filters["kf"]

    def configure_optimizers(self) -> Optimizer:
        self._optimizer = BFGS(self.factors.vector, CONVERGED.tolerance, CONVERGED.patience)
        return Optimizer(self._optimizer)

    def on_fit_start(self) -> None:
        self.trainer.should_stop |= self._converged  # a resumed fit would take one more step

    def on_train_start(self) -> None:
        train = self.dataset("train", self.benchmark.splits.train)
        self._runner = self.filters["kf"].runner(train, self.engine)
        self._tuner = Tuner(self.filters["kf"], self.held_out, self.engine)
        self.ranks.each(lambda: len(self._tuner.kalman_rows))  # a signal during those fits must stop all ranks
        if not self.recommendation:  # so that a run which is stopped early has a fitted filter
            self.enter(self._tuner.kalman_rows, only="okf")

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
        """Scores the published fit and updates the rows. That costs several passes, so only validation and saving ask.

        With scarce data it costs several fits and does not change `okf`, so it waits for the last epoch.
        """
        if not self._moved or (self.held_out.scarce and not is_last_epoch(self.trainer)):
            return
        with contextlib.suppress(Interrupted):  # the run is saved as it was last judged, and does this when it goes on
            self._moved, rows = False, _beside(self._tuner, self.factors()[0].detach())
            self.filters = {name: fitted for name, fitted in self.filters.items() if name in rows}
            self.enter(rows, only="okf")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["converged"] = self._converged and not self._moved

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._converged = bool(checkpoint.get("converged"))
        if not hasattr(self, "factors"):  # their sizes come from the data
            self.factors = _start(self.filters["kf"].parameters, self.system)


def _start(noise: Parameters, system: System) -> Factors:
    return Factors(positive_definite(noise, system), system)


def _beside(tuner: Tuner, published: Parameters) -> dict[str, Tuned]:
    """The tuner's Kalman rows with the published fit, as `okf` or as `okf_full`."""
    rows, held_out = tuner.kalman_rows, tuner.held_out
    full = tuner.with_noise(
        published, lambda data: _published(tuner.kalman, data, tuner.noise_of_kf(data), _IN_A_FOLD)[0]
    )
    stands = not held_out.scarce and full.errors.held_out <= rows["okf"].errors.held_out * (1 + _SAME)
    return rows | {"okf" if stands else "okf_full": full}


def _published(runner: Runner, data: Dataset, noise: Parameters, iterations: int) -> tuple[Parameters, list[float]]:
    """What the module above arrives at, and its train RMSE at each iteration."""
    factors = _start(noise.to(data.tracks.states.device), data.system)
    optimizer = BFGS(factors.vector, CONVERGED.tolerance, CONVERGED.patience)
    with torch.inference_mode(False), torch.enable_grad():
        descend(optimizer, runner, data, factors, iterations)
    return factors()[0].detach(), [math.exp(loss) for loss in optimizer.losses]


class Converged(NamedTuple):
    rows: dict[str, Tuned]
    curve: list[float]


def converged_okf(kf: Fitted, train: Dataset, held_out: HeldOut, engine: EngineName) -> Converged:
    """The rows of a finished run of OKF, for use inside another method's run."""
    published, curve = _published(kf.runner(train, engine), train, kf.parameters, CONVERGED.iterations)
    return Converged(_beside(Tuner(kf, held_out, engine), published), curve)
