"""Where the Kalman filter is optimal and tracks are few, a search must neither lose much nor claim a gain."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

from evolution.search import Search
from ke.data.custom import Custom
from tests.training import rows_of, trainer_in

TRACKS, STEPS, KICK, NOISE, SPEED = 15, 80, 0.5, 3.0, 8.0


def simulated(seed):
    rng = np.random.default_rng(seed)
    velocities = rng.normal(0, SPEED, (TRACKS, 1, 2)) + rng.normal(0, KICK, (TRACKS, STEPS, 2)).cumsum(1)
    truth = rng.uniform(-500, 500, (TRACKS, 1, 2)) + velocities.cumsum(1)
    return Custom.from_arrays(truth, truth + rng.normal(0, NOISE, truth.shape), "constant_velocity")


def optimal_rmse(tracks):
    """Of filterpy's filter, which is told how the tracks were drawn."""
    squares = []
    for truth, measured in zip(
        *(part.numpy().reshape(len(tracks), STEPS, -1) for part in (tracks.states, tracks.observations)), strict=True
    ):
        kf = KalmanFilter(4, 2)
        kf.F, kf.H, kf.R = np.eye(4) + np.eye(4, k=2), np.eye(2, 4), NOISE**2 * np.eye(2)
        kf.Q, kf.P = KICK**2 * np.kron(np.ones((2, 2)), np.eye(2)), np.diag([NOISE**2] * 2 + [SPEED**2 + KICK**2] * 2)
        kf.x = np.append(measured[0], [0, 0])
        for position, z in zip(truth[1:, :2], measured[1:], strict=True):
            kf.predict()
            kf.update(z)
            squares.append(np.sum((kf.x[:2] - position) ** 2))
    return np.sqrt(np.mean(squares))


@pytest.mark.slow
def test_what_is_shipped_is_nearly_optimal_and_no_gain_over_okf_is_claimed(tmp_path, no_report):
    ratios, claims = [], 0
    for seed in range(20):
        benchmark, search = simulated(seed), Search("se", iterations=2, islands=2, workers=1)
        rows = rows_of(trainer_in(tmp_path / str(seed), seed=seed), search, benchmark)
        ratios.append(rows["oke"]["rmse"] / optimal_rmse(benchmark.splits.test))
        claims += "That gain is clear" in " ".join(search.advice["text"]) and search.advice["choice"] != "okf"
        print(seed, search.advice["choice"], f"{ratios[-1]:.4f}", claims)
    assert 0.99 < np.mean(ratios) < 1.02 and claims <= 2
