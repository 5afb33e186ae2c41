"""Runs a few lines both ways, as a graph and in real NumPy, on the same random inputs."""

import ast
import re
import textwrap
import warnings

import numpy as np
import torch

from ke.data.system import System
from ke.engines.batched import Batched
from ke.errors import Refused
from ke.filters.parameters import Parameters
from tests import oracle
from tests.problems import trace

SYSTEM = System.constant_velocity(2)
MEMORY = 400
ORDINARY, AWKWARD = 16, 8  # awkward inputs have zeros and ties, and may fail where NumPy goes on
NOISE = Parameters(*(scale * torch.eye(size, dtype=torch.float64) for scale, size in ((0.3, 4), (2.0, 2), (5.0, 4))))

MODULES = "scipy.linalg scipy.special scipy.stats scipy.spatial.distance numpy.typing collections.abc abc collections "
MODULES += "contextlib copy dataclasses functools heapq itertools operator statistics types typing warnings"
NAMES = {
    "a": "x[0]",
    "b": "x[1]",
    "p": "float(x[2])",  # Python floats
    "q": "float(x[3])",
    "u": "np.abs(x) + 1 / 8",  # positive
    "k": "(3 * x).astype(int)",
    "A": "memory[:16].reshape(4, 4).copy()",
    "T": "memory[16:40].reshape(2, 3, 4).copy()",
    "holes": "np.where(memory[:16].reshape(4, 4) > 1, np.nan, P)",
}
# The result leaves through the memory, with its structure and its shapes and, if asked, its types.
_FRAME = """
def flattened(value):
    if isinstance(value, (tuple, list)):
        return np.concatenate([[len(value), isinstance(value, list)], *[flattened(item) for item in value]])
    array = np.asarray(value)
    return np.concatenate([[array.ndim, *array.shape, {types}], array.flatten()])

def approximate(F, H, Q, R, x, P, z, memory):
    flat = flattened(snippet(F, H, Q, R, x, P, z, memory))
    result = np.zeros(len(memory))
    result[: len(flat)] = flat
    return x, P, result
"""
_TYPES = "array.dtype == float, array.dtype == bool, isinstance(value, np.ndarray)"


def lines(text):
    return [line for line in textwrap.dedent(text).splitlines() if line and not line.startswith("#")]


def paragraphs(text):
    return textwrap.dedent(text).strip().split("\n\n")


def as_filter(snippet, typed=False):
    """A filter that returns the value of the snippet's last expression."""
    *body, last = ast.parse(snippet).body
    body.append(ast.Return(last.value) if isinstance(last, ast.Expr) else last)
    words = set(re.findall(r"\w+", snippet))
    code = [f"{name} = {value}" for name, value in NAMES.items() if name in words] + list(map(ast.unparse, body))
    imports = "".join(f"import {module}\n" for module in MODULES.split() if f"{module}." in snippet)
    function = "def snippet(F, H, Q, R, x, P, z, memory):\n" + textwrap.indent("\n".join(code), "    ")
    return imports + function + _FRAME.format(types=_TYPES if typed else "0")


def _inputs():
    rng, count = np.random.default_rng(0), ORDINARY + AWKWARD
    x, z, memory, root = (rng.normal(size=(count, *shape)) for shape in ((4,), (2,), (MEMORY,), (4, 4)))
    x[ORDINARY:], z[ORDINARY:] = np.rint(2 * x[ORDINARY:]) / 2 + 0.0, np.rint(z[ORDINARY:]) + 0.0
    P = root @ root.mT + np.eye(4)
    return x, (P + P.mT) / 2, memory, z


INPUTS = _inputs()


def float_literals(source):
    return [
        node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant) and type(node.value) is float
    ]


def run_graph(step, numbers=()):
    """The memory that each input gives, and the hazards that it meets."""
    inputs = {
        name: torch.tensor(values).movedim(0, -1)
        for name, values in zip(["x", "P", "memory", "z"], INPUTS, strict=True)
    }
    constants = torch.tensor([number.value for number in numbers], dtype=torch.float64)
    with torch.no_grad():
        outputs, flags = Batched(step, NOISE._asdict() | {"constants": constants})(inputs, ORDINARY + AWKWARD)
    return outputs["memory"].T.numpy(), [[step.hazards[i] for i in row.nonzero()[:, 0]] for row in flags]


def run_numpy(source):
    """The memory that each input gives, or None where the source raises."""
    function, results = oracle.load(source), []
    for x, P, memory, z in zip(*INPUTS, strict=True):
        model = [np.array(matrix) for matrix in (SYSTEM.F, SYSTEM.H, NOISE.Q.tolist(), NOISE.R.tolist())]
        with warnings.catch_warnings(action="ignore"):
            try:
                results.append(function(*model, x.copy(), P.copy(), z.copy(), memory.copy())[2])
            except Exception:
                results.append(None)
    return results


def assert_as_numpy(snippet, typed=False):
    """The graph fails where NumPy raises, and otherwise gives its numbers: also with every float left free."""
    source = as_filter(snippet, typed)
    runs = [run_graph(trace(source, SYSTEM, MEMORY))]
    expected = run_numpy(source)
    assert any(result is not None for result in expected[:ORDINARY]), "NumPy always raises"
    if literals := float_literals(source):
        try:
            runs.append(run_graph(trace(source, SYSTEM, MEMORY, literals), literals))
        except Refused as refusal:
            assert "data" in refusal.reason, "only a number that must be known may stop it"
    for results, hazards in runs:
        for i, wanted in enumerate(expected):
            if wanted is None:
                assert hazards[i], f"NumPy raises on input {i}"
            elif i < ORDINARY or not hazards[i]:
                assert not hazards[i]
                np.testing.assert_allclose(results[i], wanted, rtol=1e-9, atol=1e-11, err_msg=f"input {i}")
    return expected
