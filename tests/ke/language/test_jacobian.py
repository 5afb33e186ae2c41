"""Jacobians from the graph, against central differences of the same source in real NumPy."""

import math

import numpy as np
import pytest
import scipy.linalg
import torch

from ke.engines.batched import Batched
from ke.errors import Refused
from ke.filters.model import MEASURED, constant_jacobians, traced_model
from tests.ke.engines.test_agreement import EXPRESSIONS

MATRIX = "np.eye(3) * 2 + np.outer(x, x[::-1] + u[0])"
OTHERS = [
    "x.sum() * x.prod() + x.max() - 2 * x.min()",
    "np.outer(x, x).mean(0) @ np.outer(x, u).max(1)",
    "np.linalg.norm(x - u[0]) + np.hypot(a, b) + np.std(x)",
    f"np.linalg.solve({MATRIX}, x**2)[1]",
    f"np.linalg.inv({MATRIX})[0, 1] + np.linalg.det({MATRIX})",
    f"np.linalg.det(np.array([{MATRIX}, np.diag(x)])).sum()",
    "(scipy.linalg.expm(np.diag([u[0], 1, u[1]])) @ x**2)[2]",
    "a**3 if b > u[0] else np.cross(x, x**2)[0]",
    "np.clip(3 * a, 0.5, 2) * np.sort(x)[1] + (7 * b) % 2",
    "np.interp(a, [0, 0.5, 1], [0, 2, 3]) + np.einsum('i,i', x, x)",
]


def model_of(expression):
    return f"import scipy.linalg\ndef sensor(x, u):\n    a, b, _ = x\n    return np.array([{expression}, 2 * x[2]])\n"


def jacobians(source, x, u):
    graph = traced_model(source, 3, 2, 2, free=False).jacobians[MEASURED]
    return Batched(graph, {}).on_rows({"x": torch.tensor(x), "u": torch.tensor(u)})["jacobian"].numpy()


@pytest.mark.parametrize("expression", [*sorted(EXPRESSIONS.values()), *OTHERS])
def test_the_jacobian_is_the_slope_of_numpy(expression):
    source, names = model_of(expression), {"np": np, "math": math, "scipy": scipy}
    exec(source, names)
    x, u = np.split(np.random.default_rng(0).uniform(0.1, 0.9, (12, 5)), [3], axis=1)
    for point, inputs, actual in zip(x, u, jacobians(source, x, u), strict=True):
        moves = [names["sensor"](point + e, inputs) - names["sensor"](point - e, inputs) for e in 1e-6 * np.eye(3)]
        np.testing.assert_allclose(actual, np.transpose(moves) / 2e-6, rtol=1e-6, atol=1e-7)


def test_drag_has_a_slope_of_zero_at_rest():
    assert not jacobians(model_of("a * np.linalg.norm(x)"), np.zeros((1, 3)), np.zeros((1, 2)))[0, 0].any()


def test_constant_entries_are_known():
    source = "def motion(x, u, dt):\n    return np.array([x[0] + dt * x[1], 0.5 * x[1] + np.sin(x[0]) + u[0]])\n"
    assert constant_jacobians(source, 2, 1, 1, 0.25)["F"].tolist() == [[1, 0.25], [0, 0.5]]


@pytest.mark.parametrize(
    ("expression", "linear"),
    [("u[0] * a - b / u[1]", True), ("u @ x[:2]", True), ("a + u[0]", False), ("a * b", False), ("a % 360", False)],
)
def test_only_a_matrix_times_x_counts_as_linear(expression, linear):
    assert (MEASURED in traced_model(model_of(expression), 3, 2, 2).linear) == linear


def test_a_function_without_a_jacobian_is_named():
    with pytest.raises(Refused, match="line 4: eigh of a matrix that depends on x has no Jacobian"):
        traced_model(model_of("np.linalg.eigvalsh(np.diag(x))[0]"), 3, 2, 2)
