"""A winner's numbers are named, and its modes' weights are shares."""

import numpy as np
import pytest

from evolution.syntax.legible import explained, with_shares
from tests import oracle
from tests.problems import ragged

BANK = """\
import numpy as np
from ke.structures import Bank, Mode, State, stretch, transformed, turning

POS, VEL = slice(0, 2), slice(2, 4)


def approximate(F, H, Q, R, x, P, z, memory, *, seen):
    parts = [Mode(F, 0.01 * Q, lasts=0.000296)]
    parts += [Mode(turning(F, side * 0.1, VEL), Q, lasts=3.5, odds=0.5, first=11100.0) for side in (1, -1)]
    parts += [State(3.9, 2.5, moves=F[:, 2])]
    bank = Bank(P, memory, parts)
    x, P = bank.predict(x)
    R = transformed(R, stretch(x[POS], 0.5, 1.2), POS)  # the beam
    x, P = bank.update(x, z - H @ x, H, R, seen)
    return x, P, memory
"""


def estimates(source):
    system, noise, tracks = ragged("lidar")
    return oracle.run(oracle.load(source), system, "se", noise, list(oracle.split(tracks))[-1][1], 200)


def test_numbers_get_names_and_each_helper_one_comment():
    text = explained(BANK)
    assert "State(variance=3.9, lasts=2.5, moves=" in text and "along=0.5, across=1.2), POS)  # the beam" in text
    assert text.count("# A mode lasts") == 1 and explained(text) == text
    np.testing.assert_array_equal(estimates(text), estimates(BANK))


@pytest.mark.parametrize(
    ("snap", "first_mode"), [(False, "lasts=0.000296, odds=0.5, first=4.5e-05"), (True, "lasts=0, odds=0.5, first=0")]
)
def test_the_weights_of_modes_become_shares_of_one(snap, first_mode):
    text = with_shares(BANK, snap)
    assert f"{first_mode})" in text and "odds=0.25, first=0.5)" in text
    np.testing.assert_allclose(estimates(text), estimates(BANK), atol=0.02)


@pytest.mark.parametrize("change", [("(1, -1)", "range(2)"), ("odds=0.5, first=11100.0", "odds=x[0], first=x[1]")])
def test_weights_that_cannot_be_counted_stay_as_they_are(change):
    assert "lasts=0.000296)]" in with_shares(BANK.replace(*change), snap=False)


def test_a_function_of_ones_own_is_not_taken_for_a_helper():
    own = "def stretch(a, b):\n    return a * b\n\n\n"
    own += "def approximate(F, H, Q, R, x, P, z):\n    return stretch(x, 0.5), P\n"
    assert explained(own) == own
