"""The Kalman filter with Q, R and P0 estimated by least squares."""

from ke.data.system import Task
from ke.data.tracks import Tracks
from ke.engines.choice import EngineName
from ke.training.module import FilterModule


class KF(FilterModule):
    """The Kalman filter, with the noise that the training split shows.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        engine: What runs the filter. `auto` is `fused`, or `torch` on a GPU for very many tracks.
    """

    method = "kf"

    def __init__(self, task: Task = "nsp", engine: EngineName = "auto") -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()
        self.automatic_optimization = False

    def training_step(self, tracks: Tracks) -> None:
        # Every method starts from least squares, so `setup` has done the fitting.
        self.log("train/rmse", self.rmse("kf", self.dataset("train", tracks)), prog_bar=True, batch_size=1)
        self.optimizers().step()  # type: ignore[union-attr]
        self.trainer.should_stop = True
