"""Filters that are accepted, and then go wrong on some tracks only."""

import numpy as np
import pytest

from ke.errors import Refused
from tests.ke.language.rollouts import problem, rmse
from tests.ke.language.snippets import lines
from tests.problems import trace

# `off` is 0.0 at one step of one track, and 1.0 everywhere else.
FRAME = """def approximate(F, H, Q, R, x, P, z):
    import scipy.linalg; off = float(z[0] != {measurement!r})
    {code}
    return F @ x, P
"""
FAILURES = lines("""
    np.linalg.inv(off * P)  # singular
    np.linalg.solve(off * R, z)  # singular
    np.linalg.cholesky((off - 0.5) * R)  # not positive definite
    x = x + np.linalg.cholesky(np.eye(4) / np.float64(off))[0]  # not finite
    x = x + np.linalg.eigh(P / np.float64(off))[0]  # not finite
    x = x + np.linalg.eig(np.eye(4) / np.float64(off))[0]  # not finite
    x = x + np.linalg.svd(P / np.float64(off))[1]  # not finite
    x = x + np.linalg.qr(P / np.float64(off))[0][0]  # not finite
    x = x + np.linalg.pinv(P / np.float64(off))[0]  # not finite
    x = x + scipy.linalg.expm(F / np.float64(off))[0]  # not finite
    np.linalg.eigvals([[0, 1], [2 * off - 1, 0]]) + 1  # complex
    scipy.linalg.sqrtm(np.eye(2) * (off - 0.5))  # complex
    scipy.linalg.solve_discrete_are(F.T, off * H.T, np.eye(4), np.eye(2))  # does not converge
    1 / off  # ZeroDivisionError
    (off - 1) ** 0.5  # complex
    math.log(off)  # ValueError
    math.exp(1000 * (1 - off))  # OverflowError
    int(np.log(off))  # OverflowError
    round(2.675 + off / 3, 2)  # tie
    x[4 - int(off)]  # IndexError
    np.zeros(int(99 - 98 * off))  # outside 1 to 17
    np.sort(np.sqrt(0 * x + off - 1))  # NaN is sorted
    assert off  # AssertionError
    if not off: raise RuntimeError("lost")  # RuntimeError
    while (off := off + 0.01) < 1: pass  # does not end within 64 rounds
    for _ in range(int(99 - 98 * off)): pass  # runs past 64
    (x if off else z) @ P  # shapes (2,) and (4, 4)
    off and (late := 1); late + 1  # before it has a value
""")


def source_with(code, reached):
    measurement = problem("lidar")[2].observations[20, 0].item()
    return FRAME.format(code=code, measurement=measurement if reached else measurement + 0.123)


@pytest.mark.parametrize(("code", "reason"), [row.split("  # ") for row in FAILURES])
def test_one_bad_step_of_one_track_fails_the_filter_with_its_line(code, reason):
    assert np.isfinite(rmse(source_with(code, reached=False), "lidar"))
    with pytest.raises(Refused, match="fails on the data") as caught:
        rmse(source_with(code, reached=True), "lidar")
    assert reason in caught.value.reason
    assert caught.value.line == 3


@pytest.mark.parametrize(
    "code", ["x = x / np.float64(off)", "x = x * np.sqrt(2 * off - 1)", "x = x * 1e300 ** (1 - off)"]
)
def test_an_estimate_that_is_not_finite_fails_the_filter(code):
    with pytest.raises(Refused, match="fails on the data: an estimate is not finite"):
        rmse(source_with(code, reached=True), "lidar")


@pytest.mark.parametrize(
    "code",
    [
        "if off: x = x + 0 * np.linalg.solve(off * np.eye(4), x)",
        "if off: x = x + 0 * np.linalg.eigh(P / np.float64(off))[0]",
        "x = np.where(off > 0, x / np.float64(off), x)",
    ],
)
def test_trouble_on_the_side_that_a_track_does_not_take_is_harmless(code):
    assert rmse(source_with(code, reached=True), "lidar") == rmse(source_with("pass", reached=True), "lidar")


def test_a_filter_that_fails_on_every_path_is_refused_without_data():
    source = source_with("if off: raise ValueError\n    raise KeyError", reached=True)
    with pytest.raises(Refused, match="line 4: KeyError"):
        trace(source, problem("lidar")[0])
