"""The stress tests are fair to the sensor, and catch what would fail in the field."""

import functools
import json

import pytest
import torch

from evolution.evaluator import Evaluator
from evolution.scenarios import SCALED, scenarios
from evolution.syntax.tidy import without_dead_code
from ke.data.doppler import Doppler
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from ke.selection.held_out import HeldOut
from tests.own_logs import of_table, simulated
from tests.problems import kalman_with, small_lidar

NIS = "y @ np.linalg.solve(R, y)"


def evaluator_for(benchmark, task="se", memory_size=8):
    splits = (
        Dataset(benchmark.system, task, tracks) for tracks in (benchmark.splits.train, benchmark.splits.validation)
    )
    return Evaluator(HeldOut(*splits), memory_size, "auto", 0)


@functools.cache
def gps():
    return evaluator_for(of_table(simulated(20, 60)))


def failure(evaluator, source, noise=None):
    return evaluator.stressed(evaluator.draft(source, noise or evaluator.prior.least_squares))[1]


def test_a_long_track_stays_in_range_moves_as_F_says_and_has_the_errors_of_its_place():
    benchmark = small_lidar()
    recorded, found = (
        benchmark.splits.validation,
        scenarios(Dataset(benchmark.system, "se", benchmark.splits.validation), 1),
    )
    for name in found.keys() - SCALED.keys():
        assert found[name].tracks.states[:, :2].norm(dim=1).max() < 1.3 * recorded.states[:, :2].norm(dim=1).max()
    long = next(iter(found.values())).tracks
    assert long.lengths.min() > 10 * recorded.lengths.max()

    def worst_move(tracks):
        moves = tracks.states[1:] - benchmark.system.moved(tracks.states[:-1])
        return moves[tracks.time_of_row[1:] > 0].norm(dim=1).max()

    assert worst_move(long) < 2.5 * worst_move(recorded)
    # LiDAR errs by 1 along the line of sight, and by some 20 across it.
    errors, sight = long.observations - long.states[:, :2], long.states[:, :2]
    assert ((errors * sight).sum(1) / sight.norm(dim=1)).abs().quantile(0.9) < 3 < errors.norm(dim=1).median()


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (KALMAN_STEP["se"], None),
        (kalman_with(f"R = R * (1 + 0.1 * {NIS})"), None),
        (kalman_with("y = y * ((y @ y < 5000) | (np.trace(P) > 200))"), "after following a false target"),
        (KALMAN_STEP["se"].replace("A @ P @ A.T + K @ R @ K.T", "P - 1.5 * K @ H @ P"), "P is not positive definite"),
        (kalman_with(f"R = R * (1 + 1e-9 * np.exp({NIS} / 1.5))"), "not finite"),
        (
            KALMAN_STEP["se"].replace("F @ x", "F @ (x / [1, 1, 9, 9])").replace("return x", "return x * [1, 1, 9, 9]"),
            "not scored",
        ),
    ],
)
def test_what_fails_is_told_why(source, reason):
    found = failure(gps(), source)
    assert reason in found if reason else found is None


@pytest.mark.slow
def test_a_strong_multiple_model_filter_passes(shared):
    noise = json.loads((shared / "imm_noise.json").read_text())
    noise = Parameters(*(torch.tensor(noise[name], dtype=torch.float64) for name in ("Q", "R", "P0")))
    evaluator = evaluator_for(Doppler("free", str(shared / "reference")), "nsp", 285)
    assert failure(evaluator, (shared / "imm.py").read_text(), noise) is None


def test_no_dead_code_is_left_and_a_change_through_a_view_stays():
    live = ["v = x[VEL]", "v *= 0.9", "R = R * 2.0"]
    dead = ["w = y @ y", "spare = np.zeros(2)", "spare[0] = w", "S = 2 * R", "boost = 1 + w"]
    head = "import numpy as np\n"
    source = kalman_with(*dead, *live[:2], "R = R * 2.0 * boost ** 0.0")
    source = source.replace(head, f"import math\n{head}\nPOS, VEL = slice(0, 2), slice(2, 4)\n")
    expected = kalman_with(*live).replace(head, f"{head}\nVEL = slice(2, 4)\n")
    assert without_dead_code(source) == expected
    commented = expected.replace("    S = ", "    # kept\n    S = ")
    assert without_dead_code(commented) == commented
