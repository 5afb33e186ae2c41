"""Uneven time and partly missing measurements, against filterpy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.common import Q_continuous_white_noise, kinematic_kf
from filterpy.kalman import KalmanFilter

import ke
from ke.data.system import System, as_matrix
from ke.data.tracks import Tracks
from ke.filters.calibration import calibrated
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.protocol import Setup, coast
from tests.problems import ragged

DT, R = 0.2, np.array([[2.0, 0.9], [0.9, 1.0]])
TASKS = pytest.mark.parametrize("task", ["se", "nsp"])


def motion(order, dt):
    F = kinematic_kf(2, order, dt, order_by_dim=False).F
    return F, Q_continuous_white_noise(order + 1, dt, 3.0, block_size=2, order_by_dim=False)


def kalman(task, order=1):
    (F, Q), n = motion(order, DT), 2 * order + 2
    system = System(as_matrix(F), as_matrix(np.eye(2, n)), (0, 1), dt=DT)
    return Fitted(KALMAN_STEP[task], Parameters(*map(torch.tensor, (Q, R, 5 * np.eye(n)))), system, task)


def log(steps=40, seed=0):
    rng = np.random.default_rng(seed)
    times = np.cumsum(DT * rng.choice([0.1, 0.7, 1, 1, 1.4, 2, 3.6, 25], steps))
    measurements = np.cumsum(rng.normal(size=(steps, 2)), 0)
    measurements[1:][rng.random((steps - 1, 2)) < 0.3] = np.nan
    return times, measurements


def by_filterpy(task, order, times, measurements):
    n = 2 * order + 2
    x, P, rows = np.append(measurements[0], np.zeros(n - 2)), 5 * np.eye(n), []
    for t, (z, dt) in enumerate(zip(measurements, np.diff(times, append=times[-1] + DT), strict=True)):
        seen = ~np.isnan(z)
        kf = KalmanFilter(n, max(seen.sum(), 1))
        kf.x, kf.P = x, P
        if t and seen.any():
            kf.update(z[seen], R[np.ix_(seen, seen)], np.eye(2, n)[seen])
        posterior = kf.x.copy(), kf.P.copy()
        kf.F, kf.Q = motion(order, dt)
        kf.predict()
        x, P = kf.x, kf.P
        rows.append(posterior if task == "se" else (x, P))
    return [np.array(part) for part in zip(*rows, strict=True)]


def dataset_of(fitted, *logs):
    n = fitted.system.n
    tracks = Tracks.from_arrays((np.ones((len(t), n)), z, np.append(DT, np.diff(t))) for t, z in logs)
    return Dataset(fitted.system.facing(tracks), fitted.task, tracks)


@TASKS
@pytest.mark.parametrize(("engine", "order"), [("torch", 1), ("fused", 1), ("fused", 2)])
def test_the_kalman_step_is_exact(task, engine, order):
    fitted, logs = kalman(task, order), [log(30), log(1), log(2, 1), log(12, 2), log(9, 3)]
    for _, measurements in logs:
        measurements[-1] = np.nan if len(measurements) > 1 else measurements[-1]  # which `nsp` does not use
    x, P = fitted.estimates(dataset_of(fitted, *logs), engine)
    expected = [by_filterpy(task, order, *one) for one in logs]
    np.testing.assert_allclose(x, np.concatenate([pair[0] for pair in expected]), rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(P, np.concatenate([pair[1] for pair in expected]), rtol=1e-6, atol=1e-6)


@TASKS
def test_both_engines_have_the_same_gradient(task):
    fitted, gradients = kalman(task), []
    dataset = dataset_of(fitted, log(12), log(7, 1))
    for name in ("torch", "fused"):
        noise = Parameters(*(matrix.clone().requires_grad_() for matrix in fitted.parameters))
        engine = fitted.runner(dataset, name)
        gradients.append(torch.autograd.grad(engine.mean_squared_error(dataset, noise), noise.noise))
    torch.testing.assert_close(*gradients)
    torch.testing.assert_close(
        engine.by_track(dataset, noise)[1].sum(0) / len(dataset.rows), torch.cat([g.flatten() for g in gradients[0]])
    )


@TASKS
def test_predict_and_update_follow_filterpy(task):
    (times, measurements), f = log(), Filter(kalman(task))
    posteriors, priors = (by_filterpy(name, 1, times, measurements) for name in ("se", "nsp"))
    np.testing.assert_allclose(f.run(measurements, times), (posteriors if task == "se" else priors)[0], atol=1e-8)
    for t, dt in enumerate(np.diff(times)):
        for act, (x, P) in [(lambda: f.update(measurements[t][:, None]), posteriors), (lambda: f.predict(dt), priors)]:  # noqa: B023
            act()
            np.testing.assert_allclose(f.x, x[t], atol=1e-8)
            np.testing.assert_allclose(f.P, P[t], atol=1e-7)


@pytest.mark.parametrize("name", ["lidar_se", "lidar_nsp", "doppler_free_se", "doppler_toy_se", "doppler_close_nsp"])
def test_every_way_to_feed_a_discovered_filter_agrees(name):
    f = ke.load(name)
    measurements = ragged(name.split("_")[0])[2].select([4]).observations.numpy().copy()
    measurements[[2, 9], 0] = measurements[11, -1] = np.nan
    expected, kept = f.run(measurements), np.flatnonzero(~np.isnan(measurements).all(1))
    assert len(kept) < len(measurements) and np.isfinite(expected).all()
    np.testing.assert_allclose([f.step(z) for z in measurements], expected, rtol=1e-7)

    # Rows that were dropped are rows without a measurement, unless the filter asks for the entire span.
    rows = kept if f.task == "se" else np.append(kept[1:] - 1, kept[-1])
    dropped = f.run(measurements[kept], time=kept)
    assert np.isfinite(dropped).all() and ("seen" in f.source or np.allclose(dropped, expected[rows], rtol=1e-7))

    f.reset()
    for z, row in zip(measurements, expected, strict=True):
        f.predict()
        last = f.x.copy()
        f.update(z)
        if f.task == "se":
            np.testing.assert_allclose(f.x, row, rtol=1e-7)
    if f.task == "nsp":
        np.testing.assert_allclose(last, expected[-2], rtol=1e-7)


def test_skipping_equals_predicting_again_and_again():
    rng = np.random.default_rng(0)
    F, x = motion(2, 0.3)[0], rng.normal(size=6)
    Q, P = (A @ A.T for A in rng.normal(size=(2, 6, 6)))
    setup = Setup()
    setup.F, setup.Q = F, Q
    at_once = coast(setup, x, P, None, 17.0)
    for _ in range(17):
        x, P = F @ x, F @ P @ F.T + Q
    np.testing.assert_allclose(at_once[0], x)
    np.testing.assert_allclose(at_once[1], P)


def test_a_track_starts_once_every_channel_has_been_read():
    f, measurements = Filter(kalman("se")), np.array([[np.nan, np.nan], [1, np.nan], [2, np.nan], [np.nan, 5], [3, 6]])
    estimates = f.run(measurements)
    assert np.isnan(estimates[:3]).all() and estimates[3].tolist() == [2, 5, 0, 0]
    np.testing.assert_allclose([f.step(z) for z in measurements], estimates)


def test_x_and_p_can_be_set():
    f = Filter(replace(kalman("se"), calibration=(2.0, 2.0, 1.0, 1.0)))
    f.x = np.array([[1.0], [2.0], [10.0], [0.0]])
    f.P[2:, 2:] *= 100
    P = f.P / np.outer([2, 2, 1, 1], [2, 2, 1, 1])
    f.predict()
    np.testing.assert_allclose(f.x, [[3], [2], [10], [0]])
    np.testing.assert_allclose(f.P[2:, 2:], (P + f.Q)[2:, 2:])
    with pytest.raises(ke.InputError, match="cannot be changed"):
        f.R = np.eye(2)


def test_dates_count_in_seconds():
    (times, measurements), f = log(8), Filter(kalman("se"))
    dates = np.datetime64("2026-01-01") + np.round(times * 1000).astype("timedelta64[ms]")
    np.testing.assert_allclose(f.run(measurements, dates), f.run(measurements, times), atol=1e-9)


def test_bad_times_are_named():
    f, measurements = Filter(kalman("se")), np.zeros((3, 2))
    for time, message in [([0, 1, 1], "must rise"), ([0, 1], "a time for each"), ([0, 1, np.nan], "must rise")]:
        with pytest.raises(ke.InputError, match=message):
            f.run(measurements, time)
    with pytest.raises(ke.InputError, match="above zero"):
        f.step([0, 0], dt=-1)
    damped = replace(kalman("se").system, F=as_matrix(0.9 * np.eye(4)))
    with pytest.raises(ke.InputError, match=r"holds for a dt of 0\.2 only"):
        Filter(replace(kalman("se"), system=damped)).run(measurements, [0, 0.2, 0.6])


def test_least_squares_and_calibration_recover_the_noise_of_a_messy_log():
    rng, fitted, spans = np.random.default_rng(0), kalman("se"), DT * np.array([0.6, 1, 1.3, 4])
    models = [(F, np.linalg.cholesky(Q)) for F, Q in (motion(1, dt) for dt in spans)]
    chosen, states = rng.integers(4, size=20_000), [np.zeros(4)]
    for i in chosen[1:]:
        states.append(models[i][0] @ states[-1] + models[i][1] @ rng.normal(size=4))
    measurements = np.array(states)[:, :2] + rng.multivariate_normal([0, 0], R, len(states))
    measurements[1:][rng.random((len(states) - 1, 2)) < 0.3] = np.nan
    tracks = Tracks.from_arrays([(np.array(states), measurements, spans[chosen])])
    system = fitted.system.facing(tracks)
    noise = least_squares(system, tracks)
    np.testing.assert_allclose(noise.Q.diagonal(), fitted.parameters.Q.diagonal(), rtol=0.05)
    np.testing.assert_allclose(noise.R, R, rtol=0.06)
    timid = replace(fitted, parameters=Parameters(*(9 * matrix for matrix in fitted.parameters)))
    dataset = Dataset(system, "se", tracks)
    true, found = (f.estimates(dataset).P[dataset.measured] for f in (fitted, calibrated(timid, dataset, noise)))
    ratios = (found / true).diagonal(dim1=1, dim2=2).sqrt()
    assert ratios.quantile(0.05) > 0.8 and ratios.quantile(0.95) < 1.3
