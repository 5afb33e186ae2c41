"""On a linear Gaussian problem the Kalman filter is optimal, and KalmanNet must learn to match it. -s prints dB."""

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

from baselines.kalmannet import KalmanNet
from ke.data.benchmark import Benchmark, Splits
from ke.data.system import System, as_matrix
from ke.data.tracks import Tracks
from tests.training import rows_of, trainer_in

F, Q, STEPS = np.array([[1.0, 1.0], [0.0, 1.0]]), 0.01, 100


class Linear(Benchmark):
    name, system = "linear", System(as_matrix(F), as_matrix(np.eye(2)), (0, 1))

    def load(self):
        rng = np.random.default_rng(0)
        states, noise = np.zeros((600, STEPS + 1, 2)), rng.normal(size=(600, STEPS + 1, 2))
        noise[:, 0] = 0  # the start is known
        for t in range(STEPS):
            states[:, t + 1] = states[:, t] @ F.T + rng.normal(0, Q**0.5, (600, 2))
        tracks = Tracks.from_arrays(zip(states, states + noise, strict=True))
        return Splits(tracks.select(range(350)), tracks.select(range(350, 400)), tracks.select(range(400, 600)), "")


class FromAPoorGain(KalmanNet):
    """The usual first gain is nearly optimal here, which would leave the layers nothing to learn."""

    def setup(self, stage):
        super().setup(stage)
        if stage == "fit":
            network = self.network
            network.first_gain = torch.eye(2) * network.reading_scale / network.state_scale[:, None]  # x = z: 0 dB

    def on_train_start(self):
        super().on_train_start()
        self.first_rmse = self.progress["validation_rmse"]


def decibels(squared_distance):
    return 10 * np.log10(squared_distance / 2)


def optimal(tracks):
    """The error that filterpy's filter expects, and the one that it makes on these tracks."""
    states, measurements = (values.numpy().reshape(-1, STEPS + 1, 2) for values in (tracks.states, tracks.observations))
    kf, x, expected, made = KalmanFilter(2, 2), states[:, 0], [], []
    kf.F, kf.H, kf.Q, kf.P = F, np.eye(2), Q * np.eye(2), np.zeros((2, 2))
    for t in range(1, STEPS + 1):
        kf.predict()
        kf.update(np.zeros(2))
        x = x @ F.T + (measurements[:, t] - x @ F.T) @ kf.K.T
        expected.append(np.trace(kf.P))
        made.append(np.square(x - states[:, t]).sum(1).mean())
    return decibels(np.mean(expected)), decibels(np.mean(made))


@pytest.mark.slow
def test_kalmannet_comes_within_a_third_of_a_decibel_of_the_optimal_filter(tmp_path):
    data, module = Linear(), FromAPoorGain("se", window=20)
    ours = decibels(rows_of(trainer_in(tmp_path, epochs=4), module, data)["kalmannet"]["rmse"] ** 2)
    (expected, made), first = optimal(data.splits.test), decibels(module.first_rmse**2)
    print(f"optimal: {expected:.2f} dB, and {made:.2f} on these tracks. KalmanNet: from {first:.2f} to {ours:.2f}")
    assert module.details()["network"]["parameters"] == 5_208
    assert round(expected, 2) == -7.32 and abs(first) < 0.3
    assert made < ours < made + 0.3
