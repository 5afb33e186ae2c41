"""The Optimized Kalman Filter (Greenberg, Yannay and Mannor, 2023): Q, R and P0 fitted on the task's own error."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from baselines.tuning import Tuned, Tuner
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.bfgs import BFGS, Optimizer
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import Effort, Point, descend, log_rmse
from ke.filters.noise import positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.system import System
from ke.filters.unfiltered import can_go_unfiltered, unfiltered
from ke.interrupts import Interrupted
from ke.selection.choice import recommendation
from ke.selection.held_out import HeldOut
from ke.training.module import FilterModule, is_last_epoch

# Converged: the last 20 iterations together took less than a thousandth of a percent off the RMSE.
CONVERGED = Effort(iterations=500, tolerance=1e-5, patience=20)
_IN_A_FOLD = 120  # iterations of it. A fit that learns its tracks by heart has shown that by then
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
    _rows: "KalmanRows"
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
        self.ranks.each(self._fit_others)

    def _fit_others(self) -> None:
        self._rows = KalmanRows(Tuner(self.filters["kf"], self.held_out, self.engine))
        if not self.recommendation:  # so that a run which is stopped early has a fitted filter
            self._enter(self._rows.rows)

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
        """Takes the published fit as it stands. That is done only when it shows, since it costs several passes.

        With scarce data it costs several fits and does not change `okf`, so it waits for the last epoch.
        """
        if not self._moved or (self.held_out.scarce and not is_last_epoch(self.trainer)):
            return
        try:
            self._moved, rows = False, self._rows.beside(self.factors()[0].detach())
        except Interrupted:  # the run is saved as it was last judged, and does this when it goes on
            return
        self._enter(rows)

    def _enter(self, rows: dict[str, Tuned]) -> None:
        if "okf_full" not in rows:
            self.filters.pop("okf_full", None)
        enter(self, rows)
        self.recommendation = recommendation({name: row.errors for name, row in rows.items()}, self.held_out, "okf")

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


class KalmanRows:
    """The rows that the published fit is set beside: `obs`, `kf`, and the regularized fit."""

    def __init__(self, tuner: Tuner) -> None:
        self._tuner, kf, held_out = tuner, tuner.kf, tuner.held_out
        self._published = functools.cache(
            lambda data: _published(tuner.kalman, data, tuner.noise_of_kf(data), _IN_A_FOLD)[0]
        )
        self.rows: dict[str, Tuned] = {}
        if can_go_unfiltered(kf.system):
            self.rows["obs"] = Tuned(unfiltered(kf), held_out.errors(_unfiltered, lambda _: _unfiltered))
        self.rows["kf"] = self._judged(tuner.noise_of_kf(held_out.train), tuner.noise_of_kf)._replace(fitted=kf)
        self.rows["okf"] = tuner.tuned(kf.source)

    def beside(self, published: Parameters) -> dict[str, Tuned]:
        held_out, ours = self._tuner.held_out, self.rows["okf"]
        full = self._judged(published.to(held_out.train.tracks.states.device), self._published)
        stands = not held_out.scarce and full.errors.held_out <= ours.errors.held_out * (1 + _SAME)
        return self.rows | {"okf" if stands else "okf_full": full}

    def _judged(self, noise: Parameters, refit: Callable[[Dataset], Parameters]) -> Tuned:
        none = noise.model[:0]  # the Kalman step has no constants
        return self._tuner.judged(self._tuner.kalman, Point(noise, none), lambda data: Point(refit(data), none))


def _unfiltered(data: Dataset) -> Tensor:
    return data.squared_errors(data.latest_measurements())


def _published(runner: Runner, data: Dataset, noise: Parameters, iterations: int) -> tuple[Parameters, list[float]]:
    """What the module above arrives at, and its RMSE at each iteration."""
    factors = _start(noise.to(data.tracks.states.device), data.system)
    optimizer = BFGS(factors.vector, CONVERGED.tolerance, CONVERGED.patience)
    with torch.inference_mode(False), torch.enable_grad():
        descend(optimizer, runner, data, factors, iterations)
    return factors()[0].detach(), [math.exp(loss) for loss in optimizer.losses]


class Converged(NamedTuple):
    rows: dict[str, Tuned]
    curve: list[float]  # the published fit's train RMSE at each iteration


def converged_okf(kf: Fitted, train: Dataset, held_out: HeldOut, engine: EngineName) -> Converged:
    """The rows of a finished run of OKF, for use inside another method's run."""
    published, curve = _published(kf.runner(train, engine), train, kf.parameters, CONVERGED.iterations)
    return Converged(KalmanRows(Tuner(kf, held_out, engine)).beside(published), curve)


def enter(module: FilterModule, rows: dict[str, Tuned]) -> None:
    """Makes them rows of the module's results. `obs` and `kf` are there from the start."""
    for name, row in rows.items():
        if name not in ("obs", "kf"):
            module.notes[name] = row.note
            if name not in module.filters or not module.filters[name].is_same(row.fitted):  # it keeps its calibration
                module.filters[name] = row.fitted
