"""The covariance that is given out, against the errors of filters whose own P is far from them."""

import functools
from dataclasses import replace

import numpy as np
import pytest
import torch

from ke.filters.calibration import calibrated
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.metrics import consistency
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.system import System
from ke.filters.tracks import Tracks
from tests.ke.export.cases import reference

SYSTEM, R = System.constant_velocity(2), np.array([[4.0, -3.0], [-3.0, 9.0]])


def tracks(seed, count=300, steps=30, gap=slice(0)):
    rng = np.random.default_rng(seed)
    velocity = rng.normal(0, 5, (count, 1, 2)) + rng.normal(0, 0.5, (count, steps, 2)).cumsum(1)
    measurements = velocity.cumsum(1) + rng.multivariate_normal([0, 0], R, (count, steps))
    measurements[:, gap] = np.nan
    return Tracks.from_arrays(zip(np.dstack([velocity.cumsum(1), velocity]), measurements, strict=True))


@functools.cache
def mistuned(task, ending="return x, P"):
    """Its own P says that the two axes err alike, and that the start is unknown."""
    alike = torch.tensor([[1, 0.9999], [0.9999, 1]], dtype=torch.float64)
    noise = Parameters(torch.block_diag(alike, alike) * 1e-4, alike * 1e-3, torch.block_diag(alike, alike) * 1e7)
    fitted = Fitted(KALMAN_STEP[task].replace("return x, P", ending), noise, SYSTEM, task)
    return calibrated(fitted, Dataset(SYSTEM, task, tracks(0)), least_squares(SYSTEM, tracks(0)))


def whitened(fitted, new):
    """The errors of the whole state in units of its covariance, (tracks, steps, n), and that covariance."""
    x, P = (
        values.unflatten(0, (len(new), -1)).numpy() for values in fitted.estimates(Dataset(SYSTEM, fitted.task, new))
    )
    ahead, steps = int(fitted.task == "nsp"), x.shape[1]
    errors = x[:, : steps - ahead] - new.states.unflatten(0, (len(new), -1)).numpy()[:, ahead:]
    return np.linalg.solve(np.linalg.cholesky(P[:, : steps - ahead]), errors[..., None])[..., 0], P


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_it_matches_new_errors_as_a_matrix_from_the_first_step_on(task):
    white, P = whitened(mistuned(task), tracks(1))
    assert np.array_equal(P, P.swapaxes(-1, -2))
    for steps, slack in (white[:, 0], 1.4), (white[:, 3:].reshape(-1, 4), 1.7):
        spreads = np.linalg.eigvalsh(steps.T @ steps / len(steps))
        assert 1 / slack**2 < spreads.min() and spreads.max() < slack
    assert ((white[..., :2] ** 2).sum(-1) < 5.991).mean() == pytest.approx(0.95, abs=0.015)


def test_no_estimate_changes_and_the_own_P_would_not_do():
    fitted, data = mistuned("se"), Dataset(SYSTEM, "se", tracks(1, 20))
    own = fitted.uncalibrated().estimates(data)
    torch.testing.assert_close(fitted.estimates(data).x, own.x)
    assert consistency(data, *own)["in_gate"] < 0.01


def test_it_follows_an_outage_though_it_was_fitted_on_none():
    white, P = whitened(mistuned("se"), tracks(1, gap=slice(10, 25)))
    assert (np.diff(P[:, 9:25, 0, 0]) > 0).all()
    assert 0.88 < ((white[:, 24, :2] ** 2).sum(-1) < 5.991).mean() < 0.995


def test_it_widens_on_a_rougher_log():
    new = tracks(1)
    rough = replace(new, observations=new.states[:, :2] + 3 * (new.observations - new.states[:, :2]))
    assert (
        whitened(mistuned("se"), rough)[1][:, 10:, 0, 0].mean()
        > 1.5 * whitened(mistuned("se"), new)[1][:, 10:, 0, 0].mean()
    )


def test_it_is_positive_definite_where_the_own_P_is_not():
    fitted = mistuned("se", "return x, P - 0.02 * np.eye(4) * (z[0] > 0) * Q[0, 0] - np.diag([0, 0, 1e-3, 0])")
    data = Dataset(SYSTEM, "se", tracks(1, 20))
    assert torch.linalg.eigvalsh(fitted.uncalibrated().estimates(data).P).min() < 0
    assert torch.linalg.eigvalsh(fitted.estimates(data).P).min() > 0


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_a_tracker_shows_it_and_takes_the_callers(task):
    fitted, new = mistuned(task), tracks(1, 1, 8, slice(3, 5))
    f, expected = reference(fitted), fitted.estimates(Dataset(SYSTEM, task, new)).P
    for z, P in zip(new.observations.numpy(), expected, strict=True):
        f.step(z)
        np.testing.assert_allclose(f.P, P, rtol=1e-6)
    f.P = mine = np.diag([50.0, 60.0, 7.0, 8.0])
    f.predict()
    np.testing.assert_allclose(f.P, f.F @ mine @ f.F.T + fitted.second.C_Q.numpy())
    wide = f.P.copy()
    f.update(f.x[:2] + 1)
    assert np.trace(f.P[:2, :2]) < np.trace(wide[:2, :2]) and np.linalg.eigvalsh(f.P).min() > 0
    f.reset()
    f.P = mine
    f.update([0.0, 0.0])
    np.testing.assert_allclose(f.P, mine)
