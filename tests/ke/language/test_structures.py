"""The helpers that filters import, against filterpy and closed forms, and in every runtime."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import IMMEstimator, KalmanFilter
from scipy.linalg import block_diag

from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.live import Filter
from ke.filters.runner import Runner
from ke.structures import Bank, Mode, State, delayed, fused, jacobian, polar, speeding, turning
from tests.ke.export.cases import error, fitted_for, imported, messy_log, with_second
from tests.ke.export.compiled import Program, needs_compiler
from tests.problems import kalman_with, ragged, trace

POS, VEL = slice(0, 2), slice(2, 4)
F, H = np.eye(4) + np.eye(4, k=2), np.eye(2, 4)
EVERYTHING = """\
import numpy as np
from ke.structures import Bank, Mode, State, delayed, jacobian, polar, sideways, speeding, turning

POS, VEL = slice(0, 2), slice(2, 4)


def approximate(F, H, Q, R, x, P, z, memory, *, seen, sensor):
    parts = [Mode(speeding(F, -0.1, VEL), 0.1 * Q, lasts=20.0, noise=3.0)]
    parts += [Mode(turning(F, side * 0.1, VEL), Q, odds=0.3, first=0.2) for side in (1, -1)]
    parts += [State(0.001, lasts=5.0, moves=F[:, VEL] @ sideways(x[VEL]))]
    bank = Bank(P, memory, parts)
    x, P = bank.predict(x)
    H = delayed(jacobian(sensor, x), 0.1, POS, VEL)
    x, P = bank.update(x, z - H @ x, H, polar(R, POS, x[POS], 5.0, 0.02), seen)
    return x, P, memory
"""


def covariance(rng, size):
    root = rng.normal(size=(size, size))
    return root @ root.T + np.eye(size)


def kalman(F, H, Q, R, x, P):
    f = KalmanFilter(len(F), len(H))
    f.F, f.H, f.Q, f.R, f.x, f.P = F, H, Q, R, x.copy(), P.copy()
    return f


def sized(fitted):
    system, _, tracks = ragged("lidar")
    return replace(fitted, memory_size=fitted.runner(Dataset(system, fitted.task, tracks), "torch").memory_size)


@pytest.mark.parametrize("seed", range(3))
def test_a_bank_is_filterpys_imm(seed):
    rng, memory = np.random.default_rng(seed), np.zeros(200)
    x, P, R = rng.normal(size=4), covariance(rng, 4), covariance(rng, 2)
    lasts, odds, first, noise = rng.uniform(0.5, 8, (4, 3))
    modes = [
        Mode(turning(F, 0.4 * i, VEL), covariance(rng, 4), *each)
        for i, each in enumerate(zip(lasts, odds, first, noise, strict=True))
    ]
    switches = np.diag(lasts / (1 + lasts)) + np.outer(1 / (1 + lasts), odds / odds.sum())
    imm = IMMEstimator([kalman(mode.F, H, mode.Q, mode.noise * R, x, P) for mode in modes], first, switches)
    for z in rng.normal(0, 3, (25, 2)).cumsum(0):
        imm.predict(), imm.update(z)
        bank = Bank(P, memory, modes)
        x, P = bank.predict(x)
        x, P = bank.update(x, z - H @ x, H, R)
        np.testing.assert_allclose(np.column_stack([x, P]), np.column_stack([imm.x, imm.P]), atol=1e-9)
        np.testing.assert_allclose(bank.weights, imm.mu, atol=1e-9)


def test_extra_states_are_an_augmented_kalman_filter_and_a_missing_channel_is_left_out():
    rng, memory = np.random.default_rng(0), np.zeros(200)
    x, P, Q, R, V = rng.normal(size=4), *(covariance(rng, size) for size in (4, 4, 2, 2))
    moves, push = rng.normal(size=(2, 4))
    parts = [Mode(F, Q), State(V, lasts=9, shifts=np.eye(2)), State(0.5, lasts=3, moves=moves)]
    big_F, big_H = block_diag(F, 0.9 * np.eye(2), 0.75), np.hstack([H, np.eye(2, 3)])
    big_F[:4, 6] = moves
    mean, spread = np.append(x, np.zeros(3)), block_diag(P, V, 0.5)
    for z, seen in zip(rng.normal(0, 3, (25, 2)), rng.random((25, 2)) < 0.6, strict=True):
        mean = big_F @ mean + np.append(push, np.zeros(3))
        spread = big_F @ spread @ big_F.T + block_diag(Q, 0.19 * V, 0.5 * (1 - 0.75**2))
        if seen.any():
            f = kalman(big_F, big_H[seen], None, R[seen][:, seen], mean, spread)
            f.update(z[seen])
            mean, spread = f.x, f.P
        bank = Bank(P, memory, parts)
        x, P = bank.predict(x, push)
        x, P = bank.update(x, z - H @ x, H, R, seen)
        np.testing.assert_allclose(np.column_stack([x, P]), np.column_stack([mean[:4], spread[:4, :4]]), atol=1e-9)


def test_a_bank_starts_afresh_from_a_P_that_was_changed():
    modes, memory = [Mode(F, np.eye(4)), Mode(F, 9 * np.eye(4))], np.zeros(50)
    x, P = Bank(np.eye(4), memory, modes).update(np.zeros(4), np.array([9.0, 9]), H, np.eye(2))
    fresh = Bank(2 * P, np.zeros(50), modes).predict(x)
    np.testing.assert_array_equal(Bank(2 * P, memory, modes).predict(x)[1], fresh[1])


def test_motions_and_sensors_have_their_closed_forms():
    x = np.array([1.0, 2, 3, 0])
    np.testing.assert_allclose(turning(F, np.pi / 2, VEL) @ x, [1 + 3 / 2**0.5, 2 + 3 / 2**0.5, 0, 3], atol=1e-12)
    np.testing.assert_allclose(speeding(F, np.log(4), VEL) @ x, [7, 2, 12, 0])
    np.testing.assert_allclose(delayed(H, 2, POS, VEL) @ x, [-5, 2])
    np.testing.assert_allclose(
        jacobian(lambda x: np.array([np.hypot(x[0], x[1])]), x), [[*x[:2] / 5**0.5, 0, 0]], atol=1e-7
    )
    P = covariance(np.random.default_rng(0), 4)
    f = kalman(F, np.eye(4)[VEL], None, 0.25 * np.eye(2), x, P)
    f.update(np.array([2.0, 1]))
    np.testing.assert_allclose(np.column_stack(fused(x, P, VEL, np.array([2.0, 1]), 0.5)), np.column_stack([f.x, f.P]))


def test_polar_noise_is_that_of_a_simulated_radar():
    deviations, rng = np.array([2, 0.01, 0.03]), np.random.default_rng(0)
    r, azimuth, elevation = rng.normal([3000, 0.7, 0], deviations, (100_000, 3)).T
    points = r * np.array([np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)])
    R = polar(np.full((4, 4), 7.0), slice(0, 3), points.mean(1), *deviations)
    np.testing.assert_allclose(R[:3, :3], np.cov(points), rtol=0.03, atol=30)
    assert R[3].tolist() == [0, 0, 0, 7]


@needs_compiler
def test_the_engines_and_both_exports_agree_and_the_export_holds_the_helpers(tmp_path):
    fitted = with_second(sized(fitted_for(EVERYTHING)))
    module, (z, time) = imported(fitted), messy_log(fitted)
    assert "class Bank:" in module.TEXT and "\nfrom ke" not in module.TEXT and "def fused" not in module.TEXT
    expected = module.Filter().run(z, time)  # NumPy itself
    runs = [Filter(fitted, engine).run(z, time) for engine in ("torch", "fused")]
    for actual in *runs, Program(tmp_path, {"f": fitted}).run("f", z, time):
        assert error(actual, expected) < 1e-8


def test_a_helper_under_another_name_is_exported_as_a_translation():
    source = "from ke.structures import speeding as faded\n" + kalman_with("x = faded(F, -0.1, slice(2, 4)) @ x")
    fitted = fitted_for(source)
    z, time = messy_log(fitted)
    assert error(imported(fitted).Filter().run(z, time), Filter(fitted, "torch").run(z, time)) < 1e-9


@pytest.mark.parametrize(
    ("head", "line", "reason"),
    [
        ("from ke.structures import turning", "F = turning(F, 0.1, slice(3, 4))", "^line 9: "),
        ("from ke.structures import Banks", "pass", "has fixed, .* but no `Banks`"),
        ("import ke.structures", "pass", "write `from ke.structures import"),
        ("from ke import load", "pass", "not allowed"),
        ("", "from ke.structures import turning", "at the top level"),
    ],
)
def test_a_wrong_use_is_refused_at_the_filters_own_line(head, line, reason):
    with pytest.raises(Refused, match=reason):
        trace(f"{head}\n{kalman_with(line)}", ragged("lidar")[0])


@pytest.mark.parametrize(
    ("lines", "returned", "size"),
    [
        (["memory[3] += 1"], "memory", 8),
        (["x = x + memory[:99].sum() / len(memory)"], "memory", 8),  # it runs with 8, so it keeps that meaning
        (["memory[20] += 1", "memory[30:46] = P.ravel()"], "memory", 46),
        (["old = memory.copy()[8:24].reshape(4, 4)"], "memory", 24),
        ([], "np.concatenate([x, P.ravel()])", 20),
        (["x = x + y[7]"], "memory", "line 8: .*out of bounds"),
        ([], "np.append(memory, 1)", r"has shape \(9,\), not \(8,\)"),
        (["memory[5000] = 1"], "memory", "out of bounds"),
    ],
)
def test_memory_is_as_large_as_the_source_needs(lines, returned, size):
    source = kalman_with(*lines).replace("P, z)", "P, z, memory)").replace("return x, P", f"return x, P, {returned}")
    system, _, tracks = ragged("lidar")
    if isinstance(size, str):
        with pytest.raises(Refused, match=size):
            Runner(source, Dataset(system, "se", tracks))
    else:
        assert Runner(source, Dataset(system, "se", tracks), engine="torch").memory_size == size
