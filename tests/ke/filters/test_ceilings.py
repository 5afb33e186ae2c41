"""Constants that a fit must leave alone, or keep in their range."""

import math

import pytest
import torch

from ke.filters.dataset import Dataset
from ke.filters.fitting.factors import Factors
from ke.filters.runner import Runner
from ke.language.ceilings import ceilings
from ke.language.checks import parse
from ke.language.constants import rounded, tunable_numbers
from tests.problems import kalman_with, ragged

INF = math.inf


def remembering(*lines):
    return kalman_with(*lines).replace("z):", "z, memory):").replace("return x, P", "return x, P, memory")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["P = 0.5 * (P + P.T)", "P = (P.T + P) / 2.0", "R = 0.5 * (R + P[:2, :2].T)"], {0.5: INF}),
        (["memory[0] = 0.8 * memory[0] + 0.3 * y[0]"], {0.8: 1, 0.3: INF}),
        (
            ["old = memory[:2].copy()", "new = y + old * 0.8", "memory[:2] = new", "x[2:] += 0.4 * new"],
            {0.8: 1, 0.4: INF},
        ),
        (["keep = 0.8", "memory[0] = keep * memory[0] + y[0]"], {0.8: 1}),
        (["rate = 0.2", "x[2:] = (1.0 - rate) * x[2:] + rate * y"], {0.2: 1}),
        (["memory[:2] += 0.2 * (y - memory[:2])", "x[2:] += 0.4 * memory[:2]"], {0.2: 1, 0.4: INF}),
        (["x[2:] *= 0.9", "x[2] *= 1.1", "R = 0.7 * R"], {0.9: 1, 1.1: INF, 0.7: INF}),
        (["R = R * (1 + y @ y) ** -0.3 * (2 + y @ y) ** 0.0 * (3 + y @ y) ** 7.5"], {0.3: 5, 0.0: 5, 7.5: INF}),
    ],
)
def test_what_is_fitted_and_how_far(lines, expected):
    tree = parse(remembering(*lines))
    numbers = tunable_numbers(tree)
    found = list(zip([number.value for number in numbers], ceilings(tree, numbers), strict=True))
    assert found == list(expected.items())


@pytest.mark.parametrize("move", [-30.0, 0.0, 30.0])
def test_no_move_takes_a_constant_past_its_ceiling(move):
    system, noise, tracks = ragged("lidar")
    source = remembering("memory[0] = 0.8 * memory[0] + y @ y", "R = 0.7 * R * (1 + memory[0]) ** 0.0")
    runner = Runner(source, Dataset(system, "se", tracks), free=True)
    factors = Factors(noise, system, torch.tensor([0.8, 0.7, 0.0], dtype=torch.float64), runner.ceilings)
    factors.vector.data[-3:] = move
    decay, scale, power = factors()[1].tolist()
    assert 0 < rounded(decay, 3, runner.ceilings[0]) < 1 and abs(power) < 5
    assert (scale, decay > 0.8, power > 0) == (pytest.approx(0.7 * math.exp(move)), move > 0, move > 0)
