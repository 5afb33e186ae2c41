"""The words of the claim, from losses that are made up for each case."""

from dataclasses import replace

import pytest
import torch

from ke.training.advice import advice
from tests.ke.selection.test_choosing import split

FOUND = {"choice": "discovered", "proposer": "symbolic", "held_out": {"rmse": {"okf": 2.0, "imm": 1.5}}}
STEADY = torch.ones(399, dtype=torch.float64)
BURST = STEADY.index_fill(0, torch.arange(110, 140), 1000.0)


def said(ours, imm, recommendation=FOUND, method="oke"):
    data = split(1, 400)
    measurements = data.tracks.observations.index_fill(0, torch.arange(100, 150), torch.nan)
    data = replace(data, tracks=replace(data.tracks, observations=measurements))
    losses = {"obs": 9 * imm, "okf": 4 * imm, "imm": imm} | {method: ours}
    return " ".join(advice(recommendation, method, data, losses, {method: {}}, "")["text"])


@pytest.mark.parametrize(
    ("ours", "imm", "words"),
    [
        (0.64 * STEADY, STEADY, "motion modes (imm), is +20.0% (90% interval +20.0% to +20.0%)"),
        (0.64 * STEADY, STEADY, "That gain is clear."),
        (1.03 * STEADY, BURST, "more tracks could. Nearly all of this gain is in one outage."),
        (1.01 * STEADY, STEADY, "The two are level."),
        (2 * STEADY, STEADY, "That row is ahead on this test split"),
        (BURST**9, STEADY, "Ship nothing yet: the filter that was chosen runs away"),
    ],
)
def test_how_sure_the_gain_over_the_best_other_row_is(ours, imm, words):
    assert words in said(ours, imm)


def test_a_method_with_one_filter_names_that_and_the_row_that_held_out_data_favours():
    text = said(4 * STEADY, STEADY, FOUND | {"choice": "okf", "preferred": "imm"}, "okf")
    assert text.startswith("checkpoints/best.ckpt holds the tuned Kalman filter (okf). Held-out data favours the bank")
    assert "with 1.5 against 2" in text and "It estimates the state now" in text
