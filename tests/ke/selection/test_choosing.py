"""Units, held-out errors, the choice and the interval."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from evolution.candidate import Candidate
from evolution.evaluator import Finalist
from evolution.judge import Judge
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.metrics import compare
from ke.filters.system import System
from ke.filters.tracks import Tracks
from ke.filters.units import Units
from ke.selection.choice import choose, recommendation
from ke.selection.held_out import Errors, HeldOut
from ke.selection.interval import gain_over

SYSTEM = System.constant_velocity(1)


def split(count, steps=20, groups=None, first=0):
    """Each row's true position is its own number."""
    rows = first + np.arange(count * steps, dtype=float).reshape(count, steps, 1)
    tracks = Tracks.from_arrays((np.hstack([own, own]), own) for own in rows)
    return Dataset(SYSTEM, "se", tracks if groups is None else tracks.in_groups(groups))


def numbers(dataset):
    return set(dataset.targets[:, 0].tolist())


def test_units_are_groups_or_else_tracks_or_else_blocks_of_time():
    assert Units.of(split(12, groups=[i % 4 for i in range(12)])).in_words() == "4 groups"
    assert Units.of(split(12, groups=[0] * 12)).in_words() == "12 tracks"
    assert Units.of(split(2, 1001)).of_row.tolist() == np.repeat(np.arange(20), 100).tolist()


def test_an_outage_stays_in_one_block():
    data = split(1, 400)
    measurements = data.tracks.observations.clone()
    measurements[105:250] = torch.nan
    units = Units.of(replace(data, tracks=replace(data.tracks, observations=measurements)))
    assert len(units.of_row[104:249].unique()) == 1 and len(units) >= 12


def test_z_is_that_of_the_groups_means():
    data, savings = split(40, groups=np.repeat(range(4), 10).tolist()), torch.tensor([1.0, 2.0, -1.0, 4.0]).double()
    ours = torch.full((40 * 19,), 5.0).double()
    z = compare(ours, ours + savings.repeat_interleave(190), Units.of(data))["z"]
    assert z == pytest.approx((savings.mean() / savings.std() * 2).item())


@pytest.mark.parametrize("train", [split(30, groups=[i % 5 for i in range(30)]), split(1, 600)], ids=["groups", "one"])
def test_each_row_is_scored_once_by_a_fit_that_has_not_seen_it(train):
    held_out = HeldOut(train, split(6, groups=[7] * 6, first=1000))
    everything = numbers(train) | numbers(held_out.validation)
    assert len(held_out.folds) == 3 and sum(len(fold.own.rows) for fold in held_out.folds) == len(train.rows)
    for own, rest in held_out.folds:
        assert numbers(own) ^ numbers(rest) == everything
        assert not numbers(own) & set(rest.tracks.states[:, 0].tolist())  # least squares would see their truth
        assert set(own.tracks.observations[own.tracks.starts, 0].tolist()) <= set(train.tracks.starts.tolist())
        if train.tracks.groups is not None:
            assert not set(own.tracks.groups.tolist()) & set(rest.tracks.groups.tolist())


def by_heart(data):
    """A filter that errs by 2 on rows that are new to it, and not at all on the rest."""
    return lambda other: 4.0 * ~torch.isin(other.targets[:, 0], data.targets[:, 0])


@pytest.mark.parametrize(("tracks", "scarce"), [(10, True), (400, False)])
def test_no_error_on_train_counts_as_held_out(tracks, scarce):
    held_out = HeldOut(split(tracks, 3), split(tracks, 3, first=10**4))
    assert held_out.errors(by_heart(held_out.train), by_heart) == (2, 2, 0)
    assert held_out.summary() == {"units": tracks * (1 + scarce), "unit": "tracks", "cross_validated": scarce}


def test_a_filter_that_fails_in_a_fold_is_never_chosen():
    def failing(data):
        raise Refused("an estimate is not finite")

    held_out = HeldOut(split(10), split(4, first=1000))
    rows = {"kf": Errors(9.0), "okf": held_out.errors(by_heart(held_out.train), failing)}
    assert recommendation(rows, held_out)["choice"] == "kf"
    alone = recommendation(rows, held_out, only="okf")
    assert (alone["choice"], alone["preferred"], alone["held_out"]["rmse"]) == ("okf", "kf", {"kf": 9.0})


def test_the_least_error_is_chosen_and_near_a_tie_the_simpler():
    assert choose({"obs": 136.0, "kf": 154.0, "robust": 12.0, "imm": 11.95}, 0.01) == "robust"
    assert choose({"obs": 1.015, "kf": 1.008, "okf": 1.0}, 0.01) == "kf"
    assert choose({"kf": math.inf, "okf": math.inf}, 0.01) == "kf"


def finalist(train, validation, size=20, failure=None):
    return Finalist(Candidate("", None, train, validation, size), {}, failure)


def test_a_discovered_filter_must_gain_on_validation_more_than_its_size_costs():
    rows = {"okf": Errors(12, 10, 9), "robust": Errors(8, 9, 6)}
    judge = Judge(rows, {"okf": 20, "robust": 20}, HeldOut(split(10), split(4)), charge=0.001)
    good, large, blind, fragile = (
        finalist(5, 8.5),
        finalist(5, 8.2, 120),
        finalist(7, 2),
        finalist(1, 1, failure="gaps"),
    )
    assert judge.row == "robust" and judge.winner([large, blind, fragile]) is None
    assert judge.winner([large, good, blind]) is good


def test_a_discovered_filter_inherits_the_doubt_that_the_folds_cast_on_its_rival():
    rows = {"obs": Errors(10, 10, 10), "okf": Errors(14, 7, 6)}
    judge = Judge(rows, {"obs": 20, "okf": 20}, HeldOut(split(10), split(4)), charge=0.0)
    assert judge.winner([finalist(5, 6)]) is None and judge.winner([finalist(4, 4.5)])


@pytest.mark.parametrize("count", [4, 48])
def test_the_interval_holds_the_true_gain_nine_times_in_ten(count):
    units, rng = Units.of(split(count, 2)), np.random.default_rng(0)
    pairs = torch.from_numpy(rng.chisquare(20, (400, 2, count)))
    gains = [gain_over(0.64 * ours, theirs, units) for ours, theirs in pairs]
    assert np.mean([gain.low < 0.2 < gain.high for gain in gains]) == pytest.approx(0.9, abs=0.05)


def test_a_gain_in_logs_is_that_of_the_score():
    ones = torch.ones(5 * 19).double()
    gain = gain_over(ones * math.log(0.4), ones * math.log(0.5), Units.of(split(5)), are_logs=True)
    assert gain == pytest.approx((0.2, 0.2, 0.2))
