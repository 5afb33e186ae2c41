import pytest

from ke.errors import Refused
from tests.ke.language.rollouts import numpy_rmse, rmse
from tests.ke.language.snippets import SYSTEM
from tests.problems import trace

KALMAN = """
def approximate(F, H, Q, R, x, P, z):
    x, P = F @ x, F @ P @ F.T + Q
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    x, P = x + K @ (z - H @ x), P - K @ H @ P
    return x, P
"""


def kalman(signature="F, H, Q, R, x, P, z", first="pass", returned="x, P", before=""):
    source = KALMAN.replace("F, H, Q, R, x, P, z):", f"{signature}):\n    {first}")
    return before + source.replace("return x, P", f"return {returned}")


@pytest.mark.parametrize("name", ["lidar", "doppler"])
@pytest.mark.parametrize(
    "source",
    [
        kalman("F, h_fun, Q, R, x, P, z", "H = h_fun(x, z)"),
        kalman("z, P, x, R, Q, H, F", "F, H, Q, R, x, P, z = z, P, x, R, Q, H, F"),
        kalman("F, H, Q, R, x, P, z, gain=1.0", "Q = gain * Q"),
        kalman(returned="x, P, H.T @ z, None"),
        kalman(returned="[list(x), P.tolist()]"),
        kalman(first="z *= 2; z /= 2; P += 0; Q = Q.copy(); Q *= 1"),
        kalman(first="Q: Matrix = Q * GAINS[0]", before="from __future__ import annotations\nGAINS = Matrix = [1]"),
    ],
    ids=["h_fun", "names", "default", "four values", "lists", "own copies", "module"],
)
def test_each_spelling_of_the_kalman_filter_scores_the_same(source, name):
    assert rmse(source, name) == pytest.approx(numpy_rmse(KALMAN, name), rel=1e-9)


def test_the_last_two_of_four_values_are_not_scored_in_prediction_either():
    leaking = kalman(returned="x, P, H.T @ z, P")
    assert rmse(leaking, "lidar", "nsp") == pytest.approx(numpy_rmse(KALMAN, "lidar", "nsp"), rel=1e-9)


def test_memory_starts_at_zero_and_carries_over():
    source = kalman("F, H, Q, R, x, P, z, memory", "memory[7] += 1; R = R * memory[7]", "x, P, memory")
    assert rmse(source, "lidar") == pytest.approx(numpy_rmse(source, "lidar"), rel=1e-9)
    assert rmse(source, "lidar") != pytest.approx(rmse(KALMAN, "lidar"), rel=1e-3)


def test_the_size_of_the_memory_is_a_setting():
    source = kalman("F, H, Q, R, x, P, z, past", returned="x, P, past")
    assert [trace(text, SYSTEM, 3).output_shapes["memory"] for text in (source, KALMAN)] == [(3,), (0,)]


def test_a_free_number_is_read_from_the_constants():
    source = kalman(first="R = 1.0 * R")
    changed = numpy_rmse(source.replace("1.0", "9.0"), "lidar")
    assert rmse(source, "lidar", free=True, constants=[9.0]) == pytest.approx(changed, rel=1e-9)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        *((kalman(first=f"{name} *= 2"), f"changes {name} in place") for name in "FHQR"),
        (kalman(first="row = Q.T[0]; row[1] = 0"), "changes Q in place"),
        (kalman(first="np.fill_diagonal(R, 1)"), "changes R in place"),
        (kalman(first="seen.append(z)", before="seen = []"), "outlives the step"),
        (kalman(first="level[0] += 1", before="level = np.zeros(1)"), "outlives the step"),
        (kalman("F, H, Q, R, x, P, z, seen={}", "seen[0] = z"), "outlives the step"),
        (kalman(first="next(ticks)", before="ticks = iter(range(9))"), "outlives the step"),
        (kalman(first="box.last = z", before="class Box: pass\nbox = Box()"), "outlives the step"),
        (kalman(first="Box.last = z", before="class Box: pass"), "cannot set `last`"),
        (kalman(first="approximate.last = z"), "cannot set `last`"),
        (kalman(first="global last"), "`global` keeps state"),
        (kalman("F, H, Q, R, x, P", "z = x[:2]"), "must take"),
        (kalman("F, H, Q, R, x, P, z, memory, truth"), "must take"),
        (kalman("F, H, Q, R, x, P, z, memory"), "must return x, P, memory, but returns 2"),
        (kalman(returned="x, P, z"), "returns 3 values"),
        (kalman(returned="x"), "returns an array"),
        (kalman(returned="x[:, None], P"), r"x has shape \(4, 1\)"),
        (kalman(returned="x, P > 0"), "P must be an array of floats"),
        (KALMAN.replace("approximate", "step"), "no function `approximate`"),
    ],
    ids=lambda value: "" if "def" in value else value,
)
def test_a_breach_of_the_contract_is_refused(source, reason):
    with pytest.raises(Refused, match=reason):
        trace(source, SYSTEM)
