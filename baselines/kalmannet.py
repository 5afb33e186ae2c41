"""KalmanNet (Revach et al., 2022): a Kalman filter whose gain comes from a recurrent network."""

from baselines.networks.extended_gain import ExtendedGain
from baselines.networks.learned_gain import LearnedGain
from baselines.networks.module import NetworkModule
from ke.data.system import System, Task
from ke.engines.choice import EngineName


class KalmanNet(NetworkModule):
    """KalmanNet's architecture 2, by default at its published sizes. An epoch is 30 minibatches.

    Args:
        task: `se` estimates the current state; `nsp` predicts the next.
        input_width: Units that a feature is widened to, for each of its components.
        gain_width: Units in the gain's hidden layer, for each of its inputs.
        unit_length: Scale each feature to length one, as published. False lets the network see their sizes.
        learning_rate: AdamW's highest rate. It falls in a line to zero at the last epoch.
        weight_decay: AdamW's.
        batch_rows: About how many time steps a minibatch holds, over all its tracks and devices.
        window: Longer tracks are trained on in pieces of at most this many steps.
        patience: Epochs without a new best on validation before the fit stops.
        engine: What runs the Kalman filters that are reported beside the network.
    """

    method = "kalmannet"
    steps_per_epoch = 30
    architecture = ("input_width", "gain_width", "unit_length")

    def __init__(
        self,
        task: Task = "nsp",
        input_width: int = 5,
        gain_width: int = 40,
        unit_length: bool = False,
        learning_rate: float = 0.01,
        weight_decay: float = 0.01,
        batch_rows: int = 1024,
        window: int = 64,
        patience: int = 5,
        engine: EngineName = "auto",
    ) -> None:
        super().__init__(task, engine)
        self.save_hyperparameters()
        self.check_settings()

    def build(self, system: System) -> LearnedGain:
        return (ExtendedGain if system.has_own_model else LearnedGain)(
            system, *(self.hparams[name] for name in self.architecture)
        )
