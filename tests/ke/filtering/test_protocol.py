import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter

from ke.data.system import System
from ke.data.tracks import Tracks
from ke.errors import InputError
from ke.filtering.fitted import Fitted
from ke.filtering.kalman import KALMAN_STEP
from ke.filtering.metrics import compare, groups_of, summarize
from ke.filtering.noise import least_squares
from ke.filtering.online import Filter
from ke.filtering.trial import Trial
from tests import oracle
from tests.problems import kalman_with, ragged

# It hands back the reading in every place that a careless harness might score.
PEEKING = """
def approximate(F, H, Q, R, x, P, z):
    seen = H.T @ z
    return seen, P, seen, P
"""


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_the_kalman_step_is_filterpys(task):
    system, noise, tracks = ragged("lidar")
    _, readings = list(oracle.split(tracks))[-1]
    kf = KalmanFilter(4, 2)
    kf.F, kf.H, (kf.Q, kf.R, kf.P) = np.array(system.F), np.array(system.H), (matrix.numpy() for matrix in noise)
    kf.x = np.linalg.pinv(kf.H) @ readings[0]
    expected = [kf.x]
    for z in readings[1:]:
        kf.predict()
        kf.update(None if np.isnan(z).any() else z)
        expected.append(kf.x)
    expected = np.array(expected) @ (kf.F.T if task == "nsp" else np.eye(4))
    np.testing.assert_allclose(
        Filter(Fitted(KALMAN_STEP[task], noise, system, task)).run(readings), expected, rtol=1e-9
    )


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("source", [PEEKING, KALMAN_STEP["nsp"]], ids=["peeking", "kalman"])
def test_a_prediction_cannot_depend_on_the_reading_it_predicts(engine, source):
    system, noise, tracks = ragged("lidar", missing=0.0)
    track, fitted = tracks.select([0]), Fitted(source, noise, system, "nsp")

    def errors(readings):
        trial = Trial(system, "nsp", Tracks(track.states, readings, track.lengths))
        return trial.squared_errors(fitted.estimate(trial, engine))  # entry t - 1 is the error at state t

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
    assert torch.equal(*(fitted.estimate(Trial(system, "se", data)) for data in (tracks, blind)))


def test_least_squares_recovers_a_linear_systems_noise():
    system, rng = System.constant_velocity(1), np.random.default_rng(0)
    Q, pairs = np.array([[0.5, 0.2], [0.2, 1.0]]), []
    for _ in range(400):
        states = [np.array([0.0, 3.0])]
        for move in rng.multivariate_normal([0, 0], Q, 30):
            states.append(np.array(system.F) @ states[-1] + move)
        readings = np.array(states)[:, :1] + rng.normal(0, 2, (31, 1))
        readings[5] = np.nan
        pairs.append((np.array(states), readings))
    noise = least_squares(system, Tracks.from_arrays(pairs))
    np.testing.assert_allclose(noise.Q, Q, atol=0.04)
    np.testing.assert_allclose(noise.R, [[4.0]], rtol=0.05)
    np.testing.assert_allclose(noise.P0, [[4.0, 0.0], [0.0, 9.0]], atol=0.8)


@pytest.mark.parametrize(("task", "expected"), [("se", [1.0, 4.0, 0.0]), ("nsp", [1.0, 4.0, 16.0])])
def test_obs_is_the_latest_reading_and_steps_without_truth_do_not_count(task, expected):
    states = np.array([[0, 0], [1, 0], [2, 0], [np.nan, np.nan], [4, 0]], dtype=float)
    readings = np.array([[0], [np.nan], [np.nan], [np.nan], [4]], dtype=float)
    trial = Trial(System.constant_velocity(1), task, Tracks.from_arrays([(states, readings)]))
    assert trial.squared_errors(trial.latest_readings()).tolist() == expected


def test_the_standard_error_is_the_spread_over_repeated_draws_of_tracks():
    rng, groups = np.random.default_rng(0), torch.arange(100).repeat_interleave(20)
    draws = [torch.from_numpy((np.repeat(rng.normal(size=100), 20) + rng.normal(size=2000)) ** 2) for _ in range(400)]
    rows = [summarize(errors, groups) for errors in draws]
    assert np.mean([row["stderr"] for row in rows]) == pytest.approx(np.std([row["rmse"] for row in rows]), rel=0.1)


def test_z_is_the_paired_test_over_tracks():
    rng = np.random.default_rng(0)
    ours, theirs = torch.from_numpy(rng.random((2, 50, 4)) + np.array([0, 0.1])[:, None, None])
    gaps = (theirs - ours).mean(1)
    result = compare(ours.flatten(), theirs.flatten(), torch.arange(50).repeat_interleave(4))
    assert result["z"] == pytest.approx((gaps.mean() / gaps.std()).item() * 50**0.5)
    assert result["gain"] == pytest.approx(1 - (ours.mean() / theirs.mean()).item() ** 0.5)


def test_few_tracks_are_cut_into_blocks_of_time():
    track = (np.zeros((1001, 2)), np.zeros((1001, 1)))
    groups = groups_of(Trial(System.constant_velocity(1), "se", Tracks.from_arrays([track, track])))
    assert groups.tolist() == np.repeat(np.arange(20), 100).tolist()


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_run_and_step_agree_with_numpy(task):
    system, noise, tracks = ragged("doppler")
    source = kalman_with("memory[0] += 0.5 * (y[3] ** 2 - memory[0])", "R = R * (1 + 0.001 * memory[0])", task=task)
    source = source.replace("P, z)", "P, z, memory)").replace("return x, P", "return x, P, memory")
    _, readings = list(oracle.split(tracks))[-1]
    late = np.vstack([np.full((2, 4), np.nan), readings])
    expected = np.vstack([np.full((2, 6), np.nan), oracle.run(oracle.load(source), system, task, noise, readings)])
    online = Filter(Fitted(source, noise, system, task))
    online.step(readings[0] + 50)
    np.testing.assert_allclose(online.run(late), expected, rtol=1e-9)
    online.reset()
    np.testing.assert_allclose([online.step(z) for z in late], expected, rtol=1e-9)
    assert online.run(np.empty((0, 4))).shape == (0, 6)
    with pytest.raises(InputError, match=r"shape \(T, 4\), not \(3, 2\)"):
        online.run(np.zeros((3, 2)))
    with pytest.raises(InputError, match="infinite"):
        online.step([np.inf, 0, 0, 0])
