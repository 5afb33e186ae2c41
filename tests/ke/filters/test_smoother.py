"""The smoother, against filterpy and against the truth."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from filterpy.kalman import KalmanFilter, rts_smoother

import ke
from ke.data.lidar import Lidar
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from ke.filters.smoother import Smoother
from ke.filters.unfiltered import unfiltered
from tests.ke.export.cases import clean_log, error, fitted_for
from tests.models import drive, robot, wrap
from tests.problems import kalman_with, ragged


def by_filterpy(live, measurements, Q):
    kf, rows = KalmanFilter(4, 2), []
    kf.F, kf.H, kf.Q, kf.R, kf.x, kf.P = live.F, live.H, Q, live.R, live.H.T @ measurements[0], live.P0
    for t, z in enumerate(measurements):
        if t:
            kf.predict()
            kf.update(None if np.isnan(z).any() else z)
        rows.append((kf.x.copy(), kf.P.copy()))
    x, P, _, _ = rts_smoother(*map(np.array, zip(*rows, strict=True)), [live.F] * len(rows), [Q] * len(rows))
    return x, np.sqrt(P.diagonal(axis1=1, axis2=2))


@pytest.mark.parametrize(
    ("source", "task", "level"),
    [
        (KALMAN_STEP["se"], "se", 1),
        (KALMAN_STEP["nsp"], "nsp", 1),
        (kalman_with("Q = 7 * Q", before="    y = "), "se", 7),
    ],
    ids=["se", "nsp", "with its own Q"],
)
def test_it_is_filterpys(source, task, level):
    fitted = fitted_for(source, task=task).uncalibrated()
    live, measurements = Filter(fitted), clean_log(fitted)
    measurements[[7, 8, 20] * (level == 1)] = np.nan
    for ours, theirs in zip(
        live.smooth(measurements, return_std=True), by_filterpy(live, measurements, level * live.Q), strict=True
    ):
        assert error(ours, theirs) < (1e-9 if level == 1 else 1e-4)


def test_dropped_rows_are_rows_without_a_measurement_and_tracks_do_not_mix():
    fitted = fitted_for(KALMAN_STEP["se"]).uncalibrated()
    system, _, tracks = ragged("lidar")
    together = Smoother(fitted)(Dataset(system, "se", tracks)).x.split(tracks.lengths.tolist())
    for x, z in zip(together, tracks.observations.split(tracks.lengths.tolist()), strict=True):
        kept = ~z.isnan().any(1)
        assert error(Filter(fitted).smooth(z[kept].numpy(), time=np.flatnonzero(kept)), x[kept].numpy()) < 1e-9


def test_rows_before_the_start_are_empty_and_one_row_is_itself():
    live = Filter(fitted_for(KALMAN_STEP["nsp"], task="nsp"))
    x, deviations = live.smooth([[np.nan, 1.0], [3.0, np.nan]], return_std=True)
    assert np.isnan(x[0]).all() and x[1].tolist() == [3, 1, 0, 0] and (deviations[1] > 0).all()


def test_a_model_with_angles_and_uneven_time_gains():
    errors, live = [], Filter(robot("se"))
    for seed in range(8):
        states, *log = drive(seed=seed)
        errors += [[run(*log) - states for run in (live.run, live.smooth)]]
    errors = np.array(errors)
    errors[..., 2] = wrap(errors[..., 2])
    filtered, smoothed = np.sqrt((errors**2).mean((0, 2)))
    assert (smoothed < 0.85 * filtered).all()


def test_the_zoos_bank_of_modes_gains_and_its_deviations_hold_the_errors():
    benchmark, fitted = Lidar(train_tracks=1, validation_tracks=1, test_tracks=40), ke.load("lidar_se")._fitted
    data = Dataset(benchmark.system, "se", benchmark.splits.test)
    x, P = Smoother(fitted)(data)
    assert data.squared_errors(x).mean() < 0.75**2 * data.squared_errors(fitted.estimate(data)).mean()
    inside = data.errors(x).abs() < 1.96 * P[data.rows].diagonal(dim1=1, dim2=2).sqrt()
    assert 0.88 < inside[:, :2].double().mean() < 0.99


def test_a_filter_that_cannot_smooth_says_why():
    kf, z = fitted_for(KALMAN_STEP["se"]), clean_log(fitted_for(KALMAN_STEP["se"]), 60)
    rigid = "def approximate(F, H, Q, R, x, P, z, *, seen):\n    x = F @ x\n"
    rigid += "    return x + H.T @ (z - H @ x), F @ P @ F.T\n"
    noise = kf.parameters._replace(Q=1e-12 * torch.eye(4).double())
    for fitted, reason in (
        (unfiltered(kf), "only passes the measurements on"),
        (fitted_for(kalman_with("R = 2.0 * R", task="nsp"), task="nsp"), "fit with --task se"),
        (replace(kf, source=rigid, parameters=noise), "would stray from the measurements"),
    ):
        with pytest.raises(ke.Refused, match=reason):
            Filter(fitted).smooth(z)
