"""The textbook filters as methods."""

from baselines.okf import converged_okf
from baselines.textbook.sources import TEXTBOOK
from baselines.tuning import Tuner
from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.training.module import FilterModule


class _Textbook(FilterModule):
    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        """Its constants are fitted together with Q, R and P0.

        Args:
            task: `se` estimates the current state; `nsp` predicts the next.
            engine: What runs the filter. `auto` is `fused`, or `torch` on a GPU for very many tracks.
        """
        super().__init__(task, engine)
        self.save_hyperparameters()
        self.automatic_optimization = False

    def training_step(self, tracks: Tracks) -> None:
        kf = self.filters["kf"]
        rows = converged_okf(kf, self.dataset("train", tracks), self.held_out, self.engine).rows
        tuner = Tuner(kf, self.held_out, self.engine)
        rows[self.method] = tuner.tuned(TEXTBOOK[self.method](kf), rows["okf"].fitted.parameters)
        self.enter(rows, only=self.method)
        self.log("train/rmse", self.rmse(self.method, self.dataset("train", tracks)), prog_bar=True, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop = True


class IMM(_Textbook):
    """Interacting multiple models, with steady, manoeuvring, accelerating and turning modes."""

    method = "imm"


class Robust(_Textbook):
    """The Kalman filter with a Student-t update and a velocity that fades."""

    method = "robust"
