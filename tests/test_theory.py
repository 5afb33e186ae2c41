"""The paper's two corollaries and its lemma, by Monte Carlo.

The affine estimate is fitted on the very draws that it is scored on, so no affine estimate does better on them. The
Bayes estimate is an importance-sampled posterior mean that never sees the truth. Each corollary has a control in which
its premise is dropped, and the gap must then close.
"""

import numpy as np
import pytest
import torch

from ke.data.system import System, as_matrix
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted

DRAWS, PARTICLES = 4000, 600


def advantage(truth, measurements, particles, log_weights):
    """The paired z-score of the posterior mean over the best affine estimate."""
    design = np.column_stack([measurements, np.ones(len(measurements))])
    affine = design @ np.linalg.lstsq(design, truth)[0]
    weights = np.exp(log_weights - log_weights.max(1, keepdims=True))
    bayes = np.einsum("dp,dpi->di", weights / weights.sum(1, keepdims=True), particles)
    saved = np.square(truth - affine).sum(1) - np.square(truth - bayes).sum(1)
    return saved.mean() / saved.std() * np.sqrt(len(saved))


def doppler_advantage(coupling):
    """The velocity is coupling * position plus noise, so the radial speed tells of the range."""
    rng, blur, loose, jitter = np.random.default_rng(0), 0.7, 0.2, 0.1
    position = rng.normal(size=(DRAWS, 3))
    velocity = coupling * position + loose * rng.normal(size=(DRAWS, 3))
    seen = rng.normal(position, blur)
    speed = rng.normal((position * velocity).sum(1) / np.linalg.norm(position, axis=1), jitter)
    # Particles follow the exact posterior given the position measurement, and the speed weighs them.
    share = 1 / (1 + blur**2)
    particles = share * seen[:, None] + np.sqrt(1 - share) * rng.normal(size=(DRAWS, PARTICLES, 3))
    misses = speed[:, None] - coupling * np.linalg.norm(particles, axis=2)
    return advantage(position, np.column_stack([seen, speed]), particles, -(misses**2) / (2 * (loose**2 + jitter**2)))


def test_no_affine_estimate_is_optimal_for_doppler():
    assert doppler_advantage(coupling=1.0) > 6
    assert doppler_advantage(coupling=0.0) < 0


def lidar_advantage(bearing_noise):
    rng, range_noise = np.random.default_rng(0), 0.7
    truth = rng.normal(size=DRAWS * 5) + 1j * rng.normal(size=DRAWS * 5)
    ranges = rng.normal(np.abs(truth), range_noise)
    z = ranges * np.exp(1j * rng.normal(np.angle(truth), bearing_noise))
    # Particles follow the prior's range. A negative range measurement flips z, so half of them lie on the far side.
    shape = len(z), PARTICLES
    radii, sides = rng.rayleigh(size=shape), np.resize([1, -1], PARTICLES)
    particles = sides * radii * np.exp(1j * rng.normal(np.angle(z)[:, None], bearing_noise, shape))
    log_weights = -((sides * np.abs(z)[:, None] - radii) ** 2) / (2 * range_noise**2)
    return advantage(plane(truth), plane(z), plane(particles), log_weights)


def plane(points):
    return np.stack([points.real, points.imag], axis=-1)


@pytest.mark.slow
def test_no_affine_estimate_is_optimal_for_lidar():
    assert lidar_advantage(bearing_noise=0.2) > 6


def test_a_cartesian_sensor_leaves_no_gap():
    rng = np.random.default_rng(0)
    truth, particles = rng.normal(size=(DRAWS, 2)), rng.normal(size=(DRAWS, PARTICLES, 2))
    z = rng.normal(truth, 0.7)
    assert advantage(truth, z, particles, -np.square(z[:, None] - particles).sum(2) / (2 * 0.7**2)) < 0


@pytest.mark.parametrize("seed", range(3))
def test_the_prediction_error_of_a_mismatched_filter_stays_under_the_lemmas_bound(seed):
    """Our filter, with the wrong F, on a stable system. Without measurements its errors obey the lemma's recursion."""
    rng, tracks, steps, rate = np.random.default_rng(seed), 500, 30, 0.6
    F = rng.normal(size=(2, 2))
    F *= 0.4 / np.abs(np.linalg.eigvals(F)).max()
    believed = F + 0.05 * rng.normal(size=(2, 2))
    kicks, states = rng.normal(size=(steps, tracks, 2)), [30 * rng.normal(size=(tracks, 2))]
    for kick in kicks[:-1]:
        states.append(states[-1] @ F.T + kick)
    states = np.array(states)
    measurements = rng.normal(states, 20)

    def data(measurements):
        return Tracks.from_arrays(zip(states.swapaxes(0, 1), measurements.swapaxes(0, 1), strict=True))

    system = System(as_matrix(believed), as_matrix(np.eye(2)), (0, 1))
    kf = Fitted.kalman(system, "se", data(measurements))
    blind = np.where(np.arange(steps)[:, None, None] > 0, np.nan, measurements)
    C = max(np.linalg.norm(np.linalg.matrix_power(F, j), 2) / rate**j for j in range(100))
    for given in (blind, measurements):
        estimates = kf.estimate(Dataset(system, "se", data(given))).view(tracks, steps, 2).transpose(0, 1)
        errors = np.square(states[1:] - system.moved(estimates[:-1]).numpy()).sum(2).mean(1)
        first = (torch.from_numpy(states[0]) - estimates[0]).square().sum(1).mean().item()
        drive = np.square(estimates.numpy() @ (F - believed).T + kicks).sum(2).mean(1).max()
        factor = 4 * np.linalg.norm(F, 2) ** 2 * C**2
        persistent = (factor / (1 - rate) ** 2 + 2) * drive
        assert (errors <= factor * rate ** (2 * np.arange(steps - 1)) * first + persistent).all()
        assert errors[-10:].max() < errors[0] / 10  # the transient has gone
