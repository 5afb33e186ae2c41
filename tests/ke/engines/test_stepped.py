"""The torch engine's count of operations, and its own reverse pass against autograd's."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ke.data.lidar import Lidar
from ke.engines.base import Recurrence, Sequences
from ke.engines.batched import Batched
from ke.engines.stepped import engine as stepped
from ke.engines.stepped.engine import TorchEngine
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.runner import Runner
from tests.ke.engines.test_agreement import EXPRESSIONS, engines_for, value_and_gradient
from tests.problems import kalman_with, ragged
from tests.speed.operations import FILTERS, a_pass, operations


@pytest.mark.parametrize(("name", "most"), [("lidar_nsp of 9522319", 17_000), ("lidar_nsp", 30_000)])
def test_a_value_and_gradient_takes_few_operations(name, most):
    benchmark = Lidar(train_tracks=40, validation_tracks=1, test_tracks=1)
    tracks = benchmark.splits.train
    count = operations(a_pass(FILTERS[name], Dataset(benchmark.system, "nsp", tracks), "torch"))
    assert 1000 < count * 47 / tracks.lengths.max() <= most  # the longest of the reference tracks has 47 rows


def by_autograd(recurrence: Recurrence, sequences: Sequences, parameters):
    """The total loss, a sequence and a row at a time."""
    start, step, loss = (Batched(graph, parameters) for graph in (recurrence.start, recurrence.step, recurrence.loss))
    total, carry = 0, {}
    for rows in torch.arange(sequences.lengths.sum()).split(sequences.lengths.tolist()):
        for row in rows:
            columns = {name: values[row][..., None] for name, values in sequences.columns.items()}
            carry = (start if row == rows[0] else step)(columns | carry, 1)[0]
            total = total + loss(columns | carry, 1)[0]["loss"].sum()
    return total


MATRICES = {
    "prod": "np.prod([a, b, a + b])",
    "max": "np.max([a, b, 2 * a * b]) + np.min([a, b, 0.3])",
    "solve": "np.linalg.solve(M + b * P[:2, 2:] / P[0, 0], y)[0] / 100",
    "cholesky": "np.linalg.cholesky(M)[1, 0]",
    "det": "np.linalg.det(M)",
    "pinv": "np.linalg.pinv(M)[0, 1]",
    "eigh": "np.linalg.eigh(M)[1][0, 0] * np.linalg.eigh(M)[0][1]",
    "svd": "np.linalg.svd(M)[0][0, 1]",
    "qr": "np.linalg.qr(M)[1][0, 1]",
    "large": "np.trace(np.kron(P / P[0, 0], np.kron(M, M)) @ np.kron(np.kron(M, M), Q)) / (1e3 * np.trace(Q))",
    "steady": "np.linalg.eigvalsh(Q)[3] / np.trace(Q)",
}


@pytest.mark.parametrize("name", [pytest.param(op, marks=pytest.mark.slow) for op in sorted(EXPRESSIONS)] + [*MATRICES])
def test_each_operation_has_the_slope_that_autograd_gives_it(name):
    """Both engines take their slopes from one table, so their agreement cannot show a mistake in it."""
    lines = ["a, b = 0.1 + 0.8 * y[:2] ** 2 / (300.0 + y[:2] ** 2)", "M = np.array([[1 + a, a * b], [a * b, 2 + b]])"]
    source = kalman_with(*lines, f"R = R * (1.0 + ({(EXPRESSIONS | MATRICES)[name]}) ** 2)")
    system, noise, tracks = ragged("lidar", tracks=2)
    dataset = Dataset(system, "se", tracks.head(4))
    runner = Runner(source, dataset, engine="torch", free=True)
    engine, constants = runner.engine(dataset.conditions), noise.Q.new_tensor([n.value for n in runner.numbers])
    leaves = {
        key: value.clone().requires_grad_() for key, value in (noise._asdict() | {"constants": constants}).items()
    }
    totals = engine.total_loss(dataset.sequences, leaves), by_autograd(engine.recurrence, dataset.sequences, leaves)
    assert_close(*totals)
    assert_close(*(torch.autograd.grad(total, [*leaves.values()], materialize_grads=True) for total in totals))


@pytest.mark.parametrize("limits", [{"_SAVED": 0}, {"_SAVED": 3000, "_STRETCH": 1}, {"_IDLE": 0}])
def test_running_rows_again_or_on_narrower_registers_changes_nothing(limits, monkeypatch):
    system, noise, tracks = ragged("lidar")
    dataset = Dataset(system, "nsp", tracks)
    fused, batched, constants = engines_for(kalman_with("R = R * (0.5 + 0.01 * y @ y)", task="nsp"), dataset)
    usual = operations(lambda: batched.by_track(dataset, noise, constants))
    for name, value in limits.items():
        monkeypatch.setattr(stepped, name, value)
    assert operations(lambda: batched.by_track(dataset, noise, constants)) > usual
    assert_close(*(runner.by_track(dataset, noise, constants) for runner in (batched, fused)))
    assert_close(*(runner.estimate(dataset, noise, constants) for runner in (batched, fused)))


def test_a_track_that_has_ended_neither_fails_nor_spoils_the_gradient():
    """Its place in the registers goes on with its last row, which this filter cannot take twice."""
    lines = ["moved = np.sum((z - memory[:2]) ** 2)", "memory[:2] = z"]
    lines += ["R = R * (1.0 + 0.1 * np.linalg.cholesky(moved * np.eye(1))[0, 0] + 0.1 / moved)"]
    system, noise, tracks = ragged("lidar", missing=0.0)
    dataset = Dataset(system, "se", tracks)
    source = kalman_with(*lines).replace("P, z)", "P, z, memory)").replace("return x, P", "return x, P, memory")
    fused, batched, constants = engines_for(source, dataset)
    assert_close(*(value_and_gradient(runner, dataset, noise, constants) for runner in (batched, fused)))
    assert batched.engine(dataset.conditions).shielded


def test_a_filter_without_a_derivative_is_still_scored():
    system, noise, tracks = ragged("lidar")
    dataset = Dataset(system, "se", tracks)
    runner = Runner(kalman_with("R = R * (1 + np.linalg.qr(P[:, :2], 'complete')[0][0, 3] ** 2)"), dataset)
    assert isinstance(runner.engine(dataset.conditions), TorchEngine) and runner.by_track(dataset, noise) is None
    error = runner.mean_squared_error(dataset, noise._replace(R=noise.R.clone().requires_grad_()))
    assert np.isfinite(error.item())
    with pytest.raises(RuntimeError, match="not differentiable"):
        error.backward()


def test_the_first_failure_in_time_is_reported():
    system, noise, tracks = ragged("lidar", missing=0.0)
    lines = ["memory[0] += 1", "np.linalg.inv(R * (memory[0] - 5))[0, 0]", "np.linalg.cholesky(R * (3.5 - memory[0]))"]
    source = kalman_with(*lines).replace("P, z)", "P, z, memory)").replace("return x, P", "return x, P, memory")
    dataset = Dataset(system, "se", tracks)
    with pytest.raises(Refused, match="positive definite"):
        Runner(source, dataset, engine="torch").estimate(dataset, noise)
