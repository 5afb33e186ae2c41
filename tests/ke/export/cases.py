"""Filters and logs for the tests of both exports."""

import types
from dataclasses import replace

import numpy as np
import torch

from ke.data.system import System, as_matrix
from ke.export.python.module import numpy_module
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from ke.filters.parameters import Parameters, Second
from tests.problems import ragged


def fitted_for(source, name="lidar", task="se"):
    system, noise, _ = ragged(name)
    return Fitted(source, noise, system, task, calibration=tuple(np.linspace(0.5, 2, system.n).tolist()))


def custom(F, H, dt=1.0, task="se", source=None):
    rng, n, m = np.random.default_rng(0), len(F), len(H)
    roots = (rng.normal(size=(side, side)) / side**0.5 for side in (n, m, n))
    noise = Parameters(*(torch.tensor(root @ root.T + np.eye(len(root))) for root in roots))
    return Fitted(source or KALMAN_STEP[task], noise, System(as_matrix(F), as_matrix(H), (0,), dt=dt), task)


def with_second(fitted):
    """With a made-up second covariance."""
    rng, shapes = np.random.default_rng(1), Second.shapes(fitted.system.n, fitted.system.m).values()
    roots = (rng.uniform(0.2, 1, shape) for shape in shapes)
    parts = (root @ root.T + np.eye(len(root)) if root.ndim == 2 else root for root in roots)
    scales = tuple(np.linspace(0.5, 2, fitted.system.n).tolist())
    return replace(fitted, calibration=scales, second=Second(*map(torch.tensor, parts)))


def accelerating(dimensions, dt, **options):
    F = np.kron([[1, dt, dt * dt / 2], [0, 1, dt], [0, 0, 1]], np.eye(dimensions))
    return custom(F, np.eye(dimensions, 3 * dimensions), dt, **options)


def clean_log(fitted, steps=30, seed=0):
    """A target that turns, read with the filter's own noise."""
    rng, system = np.random.default_rng(seed), fitted.system
    errors = np.sqrt(fitted.parameters.R.diagonal().numpy()).clip(max=50)
    phases = rng.uniform(0, 6, system.m) + 0.05 * np.arange(steps)[:, None]
    measurements = errors * (60 + 30 * np.sin(phases))
    if system.doppler:
        measurements[:, 3] = np.gradient(np.linalg.norm(measurements[:, :3], axis=1))
    return measurements + errors * rng.normal(size=measurements.shape)


def messy_log(fitted, steps=30, seed=0):
    """With a late start, gaps, partial measurements and, if the system can follow it, uneven time."""
    rng, measurements = np.random.default_rng(seed), clean_log(fitted, steps, seed)
    measurements[rng.random(measurements.shape) < 0.15] = np.nan
    measurements[[0, 9, 10]] = measurements[1, 0] = measurements[2, 1:] = measurements[-1, 0] = np.nan
    time = np.cumsum(fitted.system.dt * rng.choice([0.4, 0.9, 1, 1, 1.3, 2, 3.6], steps))
    return measurements, time if fitted.system.kinematic else None


def reference(fitted):
    """What `ke.load` gives, on the torch engine, which has nothing to compile."""
    return Filter(fitted, "torch")


def imported(fitted):
    text, _ = numpy_module(fitted, [])
    module = types.ModuleType("builtins")  # dataclasses look their module up
    exec(compile(text, "export", "exec", dont_inherit=True), vars(module))
    module.TEXT = text
    return module


def error(actual, expected):
    """The largest difference, relative to each row's largest component."""
    actual, expected = np.atleast_2d(actual, expected)
    assert np.array_equal(np.isnan(actual), np.isnan(expected))
    scales = np.abs(np.nan_to_num(expected)).max(-1, keepdims=True).clip(min=1e-300)
    return (np.abs(np.nan_to_num(actual - expected)) / scales).max(initial=0)
