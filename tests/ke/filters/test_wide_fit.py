"""The wide search for the noise, the pull of the prior, and the Kalman step for many channels."""

import signal
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import torch

from ke import interrupts
from ke.filters.dataset import Dataset
from ke.filters.fitting.fit import Effort, Point, fit
from ke.filters.fitting.prior import Prior, strength
from ke.filters.fitting.wide import fit_widely
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.system import System, as_matrix
from ke.filters.tracks import Tracks
from tests.problems import small_lidar

EFFORT = Effort(100, 1e-5, 5)
WALK = System(((1.0,),), ((1.0,),), (0,))


def random_walks(tracks, steps=500):
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(tracks, steps, 1)).cumsum(1)
    return Dataset(WALK, "se", Tracks.from_arrays((walk, walk + 3 * rng.normal(size=walk.shape)) for walk in walks))


@pytest.mark.parametrize("wrong", [1e-5, 1e8])
def test_the_best_gain_is_found_from_a_start_that_is_decades_off(wrong):
    data, prior_variance = random_walks(20), scipy.linalg.solve_discrete_are(1.0, 1.0, 1.0, 9.0).item()
    runner, noise = Runner(KALMAN_STEP["se"], data), least_squares(WALK, data.tracks)
    prior = Prior(noise._replace(Q=noise.Q * wrong), data)
    found = fit_widely(runner, data, prior, EFFORT, [prior.centre])
    settled = runner.carries(data, found.parameters, None, "P")["P"][-1] / found.parameters.R
    assert settled.item() == pytest.approx(prior_variance / (prior_variance + 9), rel=0.1)  # P / R is the gain


def test_the_pull_is_one_over_the_count_of_independent_errors():
    data = random_walks(200, 51)
    draws = torch.from_numpy(np.random.default_rng(0).normal(size=10_000)) ** 2
    assert strength(data, draws) == pytest.approx(1 / 10_000, rel=0.25)
    assert strength(data, draws[:200].repeat_interleave(50)) == pytest.approx(1 / 200, rel=0.4)


def test_with_few_tracks_the_pull_costs_on_train_and_pays_on_new_data():
    benchmark = small_lidar(200)
    train, new = (
        Dataset(benchmark.system, "se", benchmark.splits.train.select(part)) for part in ([0, 1], range(2, 200))
    )
    runner, prior = Runner(KALMAN_STEP["se"], train), Prior(least_squares(benchmark.system, train.tracks), train)
    start = Point(prior.centre, prior.centre.model)
    pulled, free = (fit(runner, train, start, EFFORT, own) for own in (prior, None))
    assert runner.mean_squared_error(train, *pulled) > runner.mean_squared_error(train, *free)
    assert runner.mean_squared_error(new, *pulled) < 0.8 * runner.mean_squared_error(new, *free)


def test_the_fit_does_not_depend_on_the_units():
    benchmark, errors = small_lidar(), []
    for scale in (1.0, 1000.0):
        own = benchmark.splits.train
        data = Dataset(benchmark.system, "se", Tracks(own.states * scale, own.observations * scale, own.lengths))
        runner, prior = Runner(KALMAN_STEP["se"], data), Prior(least_squares(data.system, data.tracks), data)
        errors.append(runner.mean_squared_error(data, *fit_widely(runner, data, prior, EFFORT, [prior.centre])).sqrt())
    assert errors[1].item() == pytest.approx(1000 * errors[0].item(), rel=1e-4)


def test_a_signal_ends_a_fit():
    data = random_walks(2)
    noise = least_squares(WALK, data.tracks)
    with interrupts.caught(), pytest.raises(interrupts.Interrupted):
        signal.raise_signal(signal.SIGTERM)
        fit(Runner(KALMAN_STEP["se"], data), data, Point(noise, noise.model), EFFORT)


@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("channels", [6, 24])
def test_many_channels_with_gaps_give_the_textbook_update_on_the_fused_engine(task, channels):
    rng = np.random.default_rng(channels)
    F, H, root = np.eye(4) + np.eye(4, k=2), rng.normal(size=(channels, 4)), rng.normal(size=(channels, channels))
    Q, R, z = 0.1 * np.eye(4), root @ root.T + np.eye(channels), rng.normal(size=(30, channels))
    z[1:][rng.random((29, channels)) < 0.5], z[7] = np.nan, np.nan
    x, P, expected = np.linalg.pinv(H) @ z[0], np.eye(4), []
    for row, seen in zip(z[1:], ~np.isnan(z[1:]), strict=True):
        x, P = F @ x, F @ P @ F.T + Q
        K = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T + R[seen][:, seen])
        x, P = x + K @ (row[seen] - H[seen] @ x), P - K @ H[seen] @ P
        expected.append((x, P) if task == "se" else (F @ x, F @ P @ F.T + Q))
    system = replace(System(as_matrix(F), as_matrix(H), (0, 1)), partial=True)
    data = Dataset(system, task, Tracks.from_arrays([(np.zeros((30, 4)), z)]))
    runner = Runner(KALMAN_STEP[task], data)
    found = runner.carries(data, Parameters(*map(torch.from_numpy, (Q, R, np.eye(4)))), None, "xP")
    assert runner.name == "fused"
    for name, values in zip("xP", zip(*expected, strict=True), strict=True):
        np.testing.assert_allclose(found[name][1:], values, atol=1e-9)


def test_the_torch_engine_fits_a_long_track_in_pieces_that_start_at_measurements():
    data = random_walks(2, 1100)
    measurements = data.tracks.observations.clone()
    measurements[240:300] = torch.nan
    data = replace(data, tracks=replace(data.tracks, observations=measurements).in_groups([4, 7]))
    fused, batched = (Runner(KALMAN_STEP["se"], data, engine=engine) for engine in ("fused", "torch"))
    pieces = batched.to_fit_on(data).tracks
    assert fused.to_fit_on(data) is data and pieces.groups.tolist() == [4] * 4 + [7] * 4
    assert pieces.lengths.tolist() == [310, 250, 250, 290, 250, 250, 250, 350]
    torch.testing.assert_close(pieces.observations, measurements, equal_nan=True)
