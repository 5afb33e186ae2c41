"""Banks of modes in a search: making them, taking them apart, explaining any source, and learning what pays."""

import random
import signal
from dataclasses import replace

import numpy as np
import pytest

from baselines.textbook.sources import imm
from evolution.candidate import Attempt, Candidate
from evolution.feedback import Feedback
from evolution.proposers.base import Parent, Problem, Request
from evolution.proposers.symbolic import SymbolicProposer, modes
from evolution.proposers.symbolic.completion import completed
from evolution.proposers.symbolic.cursor import Cursor
from evolution.syntax.program import Program, size
from evolution.syntax.simplify import departures
from evolution.syntax.tidy import tidied
from ke import interrupts
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from tests.evolution.test_search import attempts, once, searched
from tests.ke.training.runs import SEARCH, results, status_of
from tests.problems import kalman_with, ragged, small_lidar

OWN_MODES = """\
import numpy as np


def noise(z):
    # Errors grow with the range.
    R = 1.0 * np.eye(2)
    R += 0.0002 * (z @ z * np.eye(2) - np.outer(z, z))  # across the line of sight
    R += 0.00001 * np.eye(2)
    return R


def approximate(F, H, Q, R, x, P, z):
    calm, wild = 0.5, 2.0
    levels = np.array([calm,
                       wild])
    means, covariances = [], []
    for level in levels:
        C = F @ P @ F.T + level * Q
        K = C @ H.T @ np.linalg.inv(H @ C @ H.T + noise(z))
        means.append(F @ x + K @ (z - H @ F @ x))
        covariances.append(C - K @ H @ C)
    return sum(means) / 2, sum(covariances) / 2  # equal weights
"""


def estimates(source, task):
    system, noise, tracks = ragged("lidar", missing=0)
    return Fitted(source, noise, system, task).estimate(Dataset(system, task, tracks))


def edited(source, task, edit, seed=0):
    program, problem = Program(source), Problem("", ragged("lidar")[0], task, 8, fitted=True)
    edit(Cursor(program, 0, problem, random.Random(seed)))
    return completed(program, problem)


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_a_step_becomes_a_bank_and_back_with_its_departures(task):
    plain = kalman_with("R = R * 3.0", task=task).replace("    P = F @ P", "    Q = Q * 0.5\n    P = F @ P")
    bank = edited(plain, task, modes.add_mode)
    assert "Bank(" in bank and size(bank) > size(plain)
    never = bank.replace("odds=", "odds=0 * ").replace("first=", "first=0 * ")
    np.testing.assert_allclose(estimates(never, task), estimates(plain, task), rtol=1e-9)
    back = edited(bank, task, modes.drop_mode)
    assert "Bank" not in back and "memory" not in back
    np.testing.assert_allclose(estimates(back, task), estimates(plain, task), rtol=1e-9)


def test_modes_are_split_and_states_added_and_each_is_a_departure():
    system, noise, _ = ragged("lidar")
    start = imm(Fitted(KALMAN_STEP["se"], noise, system, "se"))
    grown = edited(edited(start, "se", modes.split_mode), "se", modes.add_state)
    assert (grown.count("Mode("), grown.count("State(")) == (start.count("Mode(") + 1, 1)
    parts = [part for part in departures(grown) if part.text.startswith("parts += ")]
    assert len(parts) == 5
    whole = estimates(grown, "se")
    assert all(0 < (estimates(part.removed_from(grown), "se") - whole).abs().max() < 1e3 for part in parts)


def test_departures_reach_into_helpers_and_leave_the_loop_alone():
    without = {part.text: part.removed_from(OWN_MODES) for part in departures(OWN_MODES)}
    assert not any(text.startswith("for ") for text in without)
    assert "wild = 2.0, as zero" in without
    assert without["R += 1e-05 * np.eye(2), in noise"] == OWN_MODES.replace("    R += 0.00001 * np.eye(2)\n", "")


def test_an_edit_keeps_comments_and_wraps_a_long_line():
    program = Program(OWN_MODES)
    program.insert(0, [f"x = x + np.array([{', '.join(['0.1 * np.tanh(z[0] / 1000.0 + z[1] / 2000.0)'] * 4)}])"])
    text = tidied(program)
    assert set(OWN_MODES.splitlines()) < set(text.splitlines())
    assert max(map(len, text.splitlines())) <= 120 and len(text.splitlines()) == len(OWN_MODES.splitlines()) + 2


def test_a_winner_with_its_own_loop_is_pruned_and_explained_and_keeps_its_comments(tmp_path):
    search = once(tmp_path, OWN_MODES)
    source, costs = search.filters["oke"].source, search.verdict["departures"]
    assert source.count("R +=") == 1
    assert all(comment in source for comment in ("# Errors grow", "# across the line", "# equal weights"))
    assert max(costs, key=lambda cost: cost["validation_cost"])["validation_cost"] < 2
    assert any(cost["part"].endswith("in noise") and cost["validation_cost"] > 0.02 for cost in costs)


def test_a_source_beyond_the_budget_of_operations_is_refused_whatever_its_lines(tmp_path):
    once(tmp_path, kalman_with("R = R" + " * 1.1" * 20), kalman_with(*["# why"] * 50, "R = R * 1.1"), max_operations=30)
    assert [attempt["reason"] for attempt in attempts(tmp_path)] == [
        "the source has 43 operations, and the budget is 30",
        None,
    ]


@pytest.mark.slow
def test_the_textbook_filters_are_rows_and_starts(tmp_path):
    search, trainer = searched(tmp_path, small_lidar(100), textbook=True, prompts=3)
    trainer.test(search, datamodule=small_lidar(100), verbose=False)
    assert list(search.test_rows) == ["obs", "kf", "okf", "okf_full", "robust", "imm", "oke"]
    assert {-1, -2} <= {parent for attempt in attempts(tmp_path) for parent in attempt["parents"]}
    assert search.verdict["proposer"] == "symbolic"


@pytest.mark.slow
def test_a_search_that_is_stopped_while_tuning_does_that_when_it_goes_on(tmp_path, monkeypatch, no_report):
    line = f"{SEARCH} --model.textbook true --trainer.max_epochs 1 --out {tmp_path}"
    with monkeypatch.context() as patch:
        patch.setattr("evolution.starts.Tuner", lambda *_: interrupts.note(signal.SIGTERM))
        assert status_of(line) == 128 + signal.SIGTERM
    assert "imm" not in results(tmp_path)["rows"]
    assert not status_of(f"fit --ckpt_path {tmp_path}/checkpoints/last.ckpt")
    assert list(results(tmp_path)["rows"])[-3:] == ["robust", "imm", "oke"]


def test_edits_that_pay_are_drawn_more_often_and_a_model_hears_what_happened():
    feedback, parent = Feedback(), Candidate(KALMAN_STEP["se"], ragged("lidar")[1], 10.0, 10.0, 23)
    child = Attempt(1, 0, 0, "symbolic", [0], kalman_with("R = R * 2.0"), "scored", None, 9.0, 9.0)
    for _ in range(10):
        feedback.enter(replace(child, edits="fade"), parent, 0.1, None)
        feedback.enter(
            replace(child, edits="part", train_rmse=11.0, status="ruled_out", reason="with gaps: it diverges"),
            parent,
            0.0,
            None,
        )
    assert feedback.children[0][-2:] == [
        "Added `R = R * 2.0`: -10.0% in RMSE",
        "Added `R = R * 2.0`: +10.0% in RMSE, but it failed a stress test with gaps: it diverges",
    ]

    def count(kind, payoffs):
        request = Request((Parent(parent.source, 10.0),), 120, 0, payoffs=payoffs)
        (reply,) = SymbolicProposer(1).propose(Problem("", ragged("lidar")[0], "se", 8, True), [request])
        return reply.edits.count(kind)

    assert count("fade", feedback.payoffs()) > count("fade", {})
    assert count("part", feedback.payoffs()) < count("part", {}) / 2
