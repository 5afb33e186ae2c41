"""An LSTM that maps measurements to estimates, with no Kalman filter in it."""

from baselines.networks.corrector import Corrector
from baselines.networks.module import NetworkModule
from ke.data.system import System, Task
from ke.engines.choice import EngineName


class LSTM(NetworkModule):
    """An LSTM that corrects the latest measurement. An epoch is 125 minibatches.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        hidden_size: Units in a layer.
        layers: Stacked LSTM layers.
        rotate: Turn each training track by a random angle, which the network is told.
        learning_rate: AdamW's highest rate. It falls in a line to zero at the last epoch.
        weight_decay: AdamW's.
        batch_rows: About how many time steps a minibatch holds, over all its tracks and devices.
        window: Longer tracks are trained on in pieces of at most this many steps.
        patience: Epochs without a new best on validation before the fit stops.
        engine: What runs the Kalman filters that are reported beside the network.
    """

    method = "lstm"
    steps_per_epoch = 125
    architecture = ("hidden_size", "layers")

    def __init__(
        self,
        task: Task = "nsp",
        hidden_size: int = 48,
        layers: int = 2,
        rotate: bool = True,
        learning_rate: float = 0.02,
        weight_decay: float = 0.1,
        batch_rows: int = 768,
        window: int = 200,
        patience: int = 12,
        engine: EngineName = "auto",
    ) -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()
        self.check_settings()

    def build(self, system: System) -> Corrector:
        return Corrector(system, self.hparams["hidden_size"], self.hparams["layers"], self.hparams["rotate"])
