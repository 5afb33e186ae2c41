import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

from ke.data.system import System
from ke.data.tracks import Tracks
from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from ke.filters.metrics import compare, summarize
from ke.filters.noise import least_squares
from ke.filters.units import Units
from tests import oracle
from tests.problems import kalman_with, ragged

# It hands back the measurement in every place that a careless harness might score.
PEEKING = """
def approximate(F, H, Q, R, x, P, z):
    seen = H.T @ z
    return seen, P, seen, P
"""


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_the_kalman_step_is_filterpys(task):
    system, noise, tracks = ragged("lidar")
    _, measurements = list(oracle.split(tracks))[-1]
    kf = KalmanFilter(4, 2)
    kf.F, kf.H, (kf.Q, kf.R, kf.P) = np.array(system.F), np.array(system.H), (matrix.numpy() for matrix in noise.noise)
    kf.x = np.linalg.pinv(kf.H) @ measurements[0]
    expected = [kf.x]
    for z in measurements[1:]:
        kf.predict()
        kf.update(None if np.isnan(z).any() else z)
        expected.append(kf.x)
    expected = np.array(expected) @ (kf.F.T if task == "nsp" else np.eye(4))
    np.testing.assert_allclose(
        Filter(Fitted(KALMAN_STEP[task], noise, system, task)).run(measurements), expected, rtol=1e-9
    )


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("source", [PEEKING, KALMAN_STEP["nsp"]], ids=["peeking", "kalman"])
def test_a_prediction_cannot_depend_on_the_measurement_it_predicts(engine, source):
    system, noise, tracks = ragged("lidar", missing=0.0)
    track, fitted = tracks.select([0]), Fitted(source, noise, system, "nsp")

    def errors(measurements):
        dataset = Dataset(system, "nsp", Tracks(track.states, measurements, track.lengths))
        return dataset.squared_errors(fitted.estimate(dataset, engine))  # entry t - 1 is the error at state t

    honest = errors(track.observations)
    for t in range(1, len(track.states)):
        changed = track.observations.clone()
        changed[t:] += 1000.0
        assert torch.equal(errors(changed)[:t], honest[:t])
        assert (errors(changed)[t:] != honest[t:]).all()


def test_a_filter_never_sees_the_truth():
    system, noise, tracks = ragged("doppler")
    fitted, blind = (
        Fitted(KALMAN_STEP["se"], noise, system, "se"),
        Tracks(tracks.states * 0, tracks.observations, tracks.lengths),
    )
    assert torch.equal(*(fitted.estimate(Dataset(system, "se", data)) for data in (tracks, blind)))


def test_least_squares_recovers_a_linear_systems_noise():
    system, rng = System.constant_velocity(1), np.random.default_rng(0)
    Q, pairs = np.array([[0.5, 0.2], [0.2, 1.0]]), []
    for _ in range(400):
        states = [np.array([0.0, 3.0])]
        for move in rng.multivariate_normal([0, 0], Q, 30):
            states.append(np.array(system.F) @ states[-1] + move)
        measurements = np.array(states)[:, :1] + rng.normal(0, 2, (31, 1))
        measurements[5] = np.nan
        pairs.append((np.array(states), measurements))
    noise = least_squares(system, Tracks.from_arrays(pairs))
    np.testing.assert_allclose(noise.Q, Q, atol=0.04)
    np.testing.assert_allclose(noise.R, [[4.0]], rtol=0.05)
    np.testing.assert_allclose(noise.P0, [[4.0, 0.0], [0.0, 9.0]], atol=0.8)


@pytest.mark.parametrize(("task", "expected"), [("se", [1.0, 4.0, 0.0]), ("nsp", [1.0, 4.0, 16.0])])
def test_obs_is_the_latest_measurement_and_steps_without_truth_do_not_count(task, expected):
    states = np.array([[0, 0], [1, 0], [2, 0], [np.nan, np.nan], [4, 0]], dtype=float)
    measurements = np.array([[0], [np.nan], [np.nan], [np.nan], [4]], dtype=float)
    dataset = Dataset(System.constant_velocity(1), task, Tracks.from_arrays([(states, measurements)]))
    assert dataset.squared_errors(dataset.latest_measurements()).tolist() == expected


def test_the_standard_error_is_the_spread_over_repeated_draws_of_tracks():
    rng, groups = np.random.default_rng(0), Units("tracks", torch.arange(100).repeat_interleave(20))
    draws = [torch.from_numpy((np.repeat(rng.normal(size=100), 20) + rng.normal(size=2000)) ** 2) for _ in range(400)]
    rows = [summarize(errors, groups) for errors in draws]
    assert np.mean([row["stderr"] for row in rows]) == pytest.approx(np.std([row["rmse"] for row in rows]), rel=0.1)


def test_z_is_the_paired_test_over_tracks():
    rng = np.random.default_rng(0)
    ours, theirs = torch.from_numpy(rng.random((2, 50, 4)) + np.array([0, 0.1])[:, None, None])
    gaps = (theirs - ours).mean(1)
    result = compare(ours.flatten(), theirs.flatten(), Units("tracks", torch.arange(50).repeat_interleave(4)))
    assert result["z"] == pytest.approx((gaps.mean() / gaps.std()).item() * 50**0.5)
    assert result["gain"] == pytest.approx(1 - (ours.mean() / theirs.mean()).item() ** 0.5)


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_run_and_step_agree_with_numpy(task):
    system, noise, tracks = ragged("doppler")
    source = kalman_with("memory[0] += 0.5 * (y[3] ** 2 - memory[0])", "R = R * (1 + 0.001 * memory[0])", task=task)
    source = source.replace("P, z)", "P, z, memory)").replace("return x, P", "return x, P, memory")
    _, measurements = list(oracle.split(tracks))[-1]
    late = np.vstack([np.full((2, 4), np.nan), measurements])
    expected = np.vstack([np.full((2, 6), np.nan), oracle.run(oracle.load(source), system, task, noise, measurements)])
    online = Filter(Fitted(source, noise, system, task))
    online.step(measurements[0] + 50)
    np.testing.assert_allclose(online.run(late), expected, rtol=1e-9)
    online.reset()
    np.testing.assert_allclose([online.step(z) for z in late], expected, rtol=1e-9)
    assert online.run(np.empty((0, 4))).shape == (0, 6)
    with pytest.raises(InputError, match=r"shape \(T, 4\), not \(3, 2\)"):
        online.run(np.zeros((3, 2)))
    with pytest.raises(InputError, match="infinite"):
        online.step([np.inf, 0, 0, 0])
