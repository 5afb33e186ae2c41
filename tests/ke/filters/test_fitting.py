import ast

import numpy as np
import pytest
import scipy.linalg
import torch

from ke.data.system import System
from ke.data.tracks import Tracks
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.fit import Effort, Point, fit
from ke.filters.noise import least_squares
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.language.constants import tunable_numbers, with_numbers
from tests import oracle
from tests.problems import kalman_with, ragged, small_lidar


def fitted(source, system, tracks, engine="auto", iterations=100):
    dataset = Dataset(system, "se", tracks)
    runner = Runner(source, dataset, engine=engine, free=True)
    numbers = runner.numbers
    start = torch.tensor([number.value for number in numbers], dtype=torch.float64)
    noise, constants = fit(runner, dataset, Point(least_squares(system, tracks), start), Effort(iterations, 1e-7, 5))
    error = runner.mean_squared_error(dataset, noise, constants).sqrt().item()
    return with_numbers(source, numbers, constants.tolist()), noise, constants, error


def test_bfgs_finds_the_minimum_next_to_a_region_where_the_loss_fails():
    point, refusals = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True), []

    def rosenbrock():
        if point[1] > 1.05:
            refusals.append(point.tolist())
            raise Refused("fails here")
        loss = (1 - point[0]) ** 2 + 100 * (point[1] - point[0] ** 2) ** 2
        (point.grad,) = torch.autograd.grad(loss, point)
        return loss

    point.data[0] = -0.9
    optimizer = BFGS(point, 1e-14, 5)
    for _ in range(300):
        optimizer.step(rosenbrock)
    point.data[:] = torch.tensor([-1.2, 1.0])
    assert optimizer.converged and optimizer.losses[-1] < 1e-10
    assert optimizer.losses == sorted(optimizer.losses, reverse=True)

    blocked = BFGS(point, 1e-14, 5)
    blocked.step(rosenbrock)
    assert refusals and point[1] <= 1.05 and blocked.losses[-1] < blocked.losses[0]


@pytest.mark.parametrize("slope", [0.0, 1.0], ids=["at the minimum", "at the edge of where the loss is defined"])
def test_a_step_that_cannot_move_still_ends_with_a_call_of_its_closure_that_returns(slope):
    point, returned = torch.zeros(1, dtype=torch.float64, requires_grad=True), []

    def loss():
        if point < 0:
            raise Refused("undefined")
        returned.append(point.item())
        point.grad = torch.full_like(point, slope)
        return slope * point.sum()

    optimizer = BFGS(point, 1e-9, 5)
    optimizer.start(0.0, torch.full_like(point, slope))
    optimizer.step(loss)
    assert returned == [0.0] and optimizer.converged


def test_parameters_start_at_the_given_values_and_stay_positive_definite():
    noise, constants = ragged("doppler")[1], torch.tensor([2.0, 0.0], dtype=torch.float64)
    parameters = Factors(noise, ragged("doppler")[0], constants)
    torch.testing.assert_close(parameters(), (noise, constants))
    parameters.vector.data.copy_(-torch.rand(len(parameters.vector), generator=torch.Generator().manual_seed(0)))
    moved, (positive, free) = parameters()
    assert all(torch.linalg.eigvalsh(matrix).min() > 0 for matrix in moved.noise)
    assert positive > 0 > free


def test_a_fixed_gain_is_fitted_to_the_riccati_solution():
    system, rng = System(((1.0,),), ((1.0,),), (0,)), np.random.default_rng(0)
    walks = rng.normal(size=(40, 1000, 1)).cumsum(1)
    tracks = Tracks.from_arrays((walk, walk + 3 * rng.normal(size=walk.shape)) for walk in walks)
    source = "def approximate(F, H, Q, R, x, P, z):\n    return x + 0.9 * (z - x), P\n"
    prior = scipy.linalg.solve_discrete_are(1.0, 1.0, 1.0, 9.0).item()
    assert fitted(source, system, tracks)[2].item() == pytest.approx(prior / (prior + 9), rel=0.03)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_written_source_scores_what_the_fit_reached(engine):
    benchmark, source = small_lidar(10), kalman_with("R = R * (1 + 1e-5 * z @ z) ** 0.0  # range, in métres")
    tracks = benchmark.splits.train.head(12)
    text, noise, _, error = fitted(source, benchmark.system, tracks, engine, iterations=8)
    assert "# range, in métres" in text
    assert oracle.rmse(text, benchmark.system, "se", noise, tracks) == pytest.approx(error, rel=1e-9)
    assert error < 0.97 * oracle.rmse(source, benchmark.system, "se", least_squares(benchmark.system, tracks), tracks)


def test_the_fit_does_not_depend_on_the_units():
    benchmark, source = small_lidar(), kalman_with("R = R * (1 + 0.01 * z @ z / np.trace(Q)) ** 0.0")
    metres = benchmark.splits.train
    millimetres = Tracks(metres.states * 1000, metres.observations * 1000, metres.lengths)
    errors = [fitted(source, benchmark.system, tracks, iterations=10)[3] for tracks in (metres, millimetres)]
    assert errors[1] == pytest.approx(1000 * errors[0], rel=1e-6)


def test_fitting_revives_variances_that_least_squares_finds_zero():
    system, _, tracks = ragged("lidar", missing=0.0)
    exact = Tracks(tracks.states, system.observe(tracks.states), tracks.lengths)
    assert not least_squares(system, exact).R.any()
    noise = fitted(kalman_with(), system, exact, iterations=2)[1]
    assert isinstance(noise, Parameters) and (noise.R.diagonal() > 0).all()


def test_which_numbers_are_tuned():
    text = "def f(a):\n    return max(0.0, a) + 0.0 * a + a ** 0.0 + f(0.0) + 2 * 0.5 + 1e-12"
    tree = ast.parse(text + " + a ** 2.0 + np.power(a, 3.0)")
    assert [(number.value, number.col_offset) for number in tunable_numbers(tree)] == [
        (0, 25),
        (0, 40),
        (0, 48),
        (0.5, 59),
    ]


def test_a_number_that_sets_a_size_stays_fixed_and_the_others_are_freed():
    source = kalman_with("R = 1.5 * R + 2.5 * np.eye(len(np.arange(0, 1, 0.5)))", "P = 3.5 * P")
    system, _, tracks = ragged("lidar")
    numbers = Runner(source, Dataset(system, "se", tracks), free=True).numbers
    assert sorted(number.value for number in numbers) == [1.5, 2.5, 3.5]
