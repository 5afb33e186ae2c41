"""Both engines against plain NumPy, against each other, and against finite differences."""

import json

import numpy as np
import pytest
import torch

from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.language.graph import ELEMENTWISE
from tests import oracle
from tests.ke.language.programs import random_filter
from tests.problems import kalman_with, ragged, trace


def engines_for(source, dataset):
    fused, batched = (Runner(source, dataset, engine=name, free=True) for name in ("fused", "torch"))
    return fused, batched, torch.tensor([number.value for number in fused.numbers], dtype=torch.float64)


def value_and_gradient(engine, dataset, noise, constants):
    leaves = [tensor.clone().requires_grad_() for tensor in (*noise, constants)]
    error = engine.mean_squared_error(dataset, Parameters(*leaves[:-1]), leaves[-1])
    gradients = torch.autograd.grad(error, leaves, materialize_grads=True)
    return error.item(), torch.cat([gradient.flatten() for gradient in gradients])


def check_agreement(source, name, task="se"):
    """Returns the fused engine, or the torch engine that stands in for it."""
    system, noise, tracks = ragged(name)
    dataset = Dataset(system, task, tracks)
    fused, batched, constants = engines_for(source, dataset)
    (value, gradient), (other_value, other) = (
        value_and_gradient(e, dataset, noise, constants) for e in (fused, batched)
    )
    expected = oracle.rmse(source, system, task, noise, tracks) ** 2
    assert value == pytest.approx(expected, rel=1e-8)
    assert other_value == pytest.approx(expected, rel=1e-8)
    assert gradient.isfinite().all()
    assert (gradient - other).norm() <= 1e-6 * other.norm()
    with torch.no_grad():
        torch.testing.assert_close(
            fused.estimate(dataset, noise, constants), batched.estimate(dataset, noise, constants)
        )
    return fused


@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("name", ["lidar", "doppler"])
def test_the_kalman_step(name, task):
    assert check_agreement(KALMAN_STEP[task], name, task).name == "fused"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_generated_programs(seed):
    name, source = ("lidar", "doppler")[seed % 2], random_filter(seed)
    fused = check_agreement(source, name)
    assert fused.name == "fused"

    system, noise, tracks = ragged(name)
    dataset = Dataset(system, "se", tracks)
    constants = engines_for(source, dataset)[2]
    values, generator = [*noise, constants], torch.Generator().manual_seed(seed)
    moves = [value * torch.randn(value.shape, generator=generator, dtype=torch.float64) for value in values]
    moves[:3] = [move + move.T for move in moves[:3]]

    def error(length):
        *matrices, moved = (value + length * move for value, move in zip(values, moves, strict=True))
        return fused.mean_squared_error(dataset, Parameters(*matrices), moved).item()

    slope = value_and_gradient(fused, dataset, noise, constants)[1] @ torch.cat([move.flatten() for move in moves])
    assert slope.item() == pytest.approx((error(1e-7) - error(-1e-7)) / 2e-7, rel=1e-3, abs=1e-6 * error(0))


@pytest.mark.slow
def test_model_written_filters(shared):
    filters = [json.loads(line) for line in (shared / "candidates.jsonl").read_text().splitlines()]
    used = [check_agreement(item["source"], "lidar").name for item in filters]
    assert used.count("fused") >= 45


UNARY = {"sqrt", "exp", "expm1", "log", "log1p", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh"}
UNARY |= {"tanh", "arcsinh", "arctanh", "negative", "absolute", "sign"}
BINARY = {"add", "subtract", "multiply", "divide", "power", "fmod", "arctan2", "maximum", "minimum"}
BINARY |= {"less", "less_equal", "equal"}
EXPRESSIONS = {op: f"np.{op}(a)" for op in UNARY} | {op: f"np.{op}(a, b)" for op in BINARY}
EXPRESSIONS |= {op: f"math.{op}(a)" for op in ("erf", "erfc", "lgamma")}
EXPRESSIONS |= {"arccosh": "np.arccosh(1 + a)", "floor": "np.floor(9 * a)", "rint": "np.rint(9 * a)"}
EXPRESSIONS |= {"where": "np.where(a < b, a, 2 * b)"}


@pytest.mark.slow
@pytest.mark.parametrize("op", ELEMENTWISE)
def test_every_operation(op):
    lines = ["a, b = 0.1 + 0.8 * y[:2] ** 2 / (300.0 + y[:2] ** 2)", f"R = R * (1.0 + {EXPRESSIONS[op]} ** 2)"]
    fused = check_agreement(kalman_with(*lines), "lidar")
    assert fused.name == "fused"
    assert op in {node.op for node in trace(kalman_with(*lines), ragged("lidar")[0]).nodes}


@pytest.mark.parametrize(
    "lines",
    [
        ["if y[0] > 0:", "    R = R * (1 + 0.1 * np.sqrt(y[0]))"],
        ["R = R * np.where(y[0] > 0, 1 + 0.1 * np.log(1 + y[0]) * y[0] ** 0.3, 1.5)"],
        ["try:", "    R = R + 0.1 * np.linalg.cholesky(R * y[0]) ** 2 * np.eye(2)", "except Exception:", "    pass"],
        ["R = R * (1 + 0.1 * np.linalg.norm(np.maximum(y, 0)))"],
    ],
)
def test_a_branch_not_taken_leaves_the_gradient_finite(lines):
    check_agreement(kalman_with(*lines), "lidar")


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_the_gradients_by_track_are_each_tracks_own(task):
    system, noise, tracks = ragged("lidar")
    dataset = Dataset(system, task, tracks)
    fused, batched, constants = engines_for(kalman_with("R = R * (0.5 + 0.01 * y @ y)", task=task), dataset)
    errors, gradients = fused.by_track(dataset, noise, constants)
    for i in range(len(tracks)):
        alone = Dataset(system, task, tracks.select([i]))
        value, gradient = value_and_gradient(batched, alone, noise, constants)
        assert errors[i].item() == pytest.approx(value * len(alone.rows))
        torch.testing.assert_close(gradients[i], gradient * len(alone.rows))


def test_an_operation_that_fused_lacks_goes_to_torch():
    system, _, tracks = ragged("lidar")
    assert Runner(kalman_with("R = R * np.linalg.eigvalsh(P)[0]"), Dataset(system, "se", tracks)).name == "torch"


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_tracks_of_one_and_two_steps(task):
    system, noise, tracks = ragged("lidar", missing=0.0)
    pairs = list(oracle.split(tracks))
    short = type(tracks).from_arrays(
        (states[:n], measurements[:n]) for (states, measurements), n in zip(pairs, [1, 2, 5, 1, 1], strict=True)
    )
    dataset = Dataset(system, task, short)
    fused, batched, _ = engines_for(KALMAN_STEP[task], dataset)
    torch.testing.assert_close(fused.estimate(dataset, noise), batched.estimate(dataset, noise))
    assert np.isclose(fused.mean_squared_error(dataset, noise), batched.mean_squared_error(dataset, noise))
