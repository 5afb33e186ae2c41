"""What counts as evidence that one filter beats another."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ke.filters.dataset import Dataset
from ke.filters.held_out import HeldOut, gain_over, simplest
from ke.filters.metrics import units_of
from ke.filters.system import System
from ke.filters.tracks import Tracks

SYSTEM = System.constant_velocity(1)


def split(count, steps=20, groups=None):
    rng = np.random.default_rng(count)
    tracks = Tracks.from_arrays((rng.normal(size=(steps, 2)), rng.normal(size=(steps, 1))) for _ in range(count))
    return Dataset(SYSTEM, "se", tracks if groups is None else tracks.in_groups(groups))


def errors(seed, wild=()):
    values = np.random.default_rng(seed).chisquare(20, 48)
    values[list(wild)] *= 1000
    return values


def test_one_burst_is_no_evidence_however_large_and_four_are():
    held_out = HeldOut(split(36), split(12))
    for seed in range(20):
        plain = errors(seed)
        assert not held_out.clearly_beats(1.01 * plain, errors(seed, [40]))
        assert not held_out.is_worth_more(1.01 * plain, errors(seed, [40]))
        assert held_out.clearly_beats(0.99 * plain, errors(seed, [3, 15, 27, 40]))


def test_equal_filters_are_seldom_told_apart_and_a_steady_gain_is():
    held_out = HeldOut(split(36), split(12))
    assert sum(held_out.clearly_beats(errors(seed), errors(seed + 500)) for seed in range(300)) <= 15
    assert held_out.clearly_beats(0.99 * errors(0), errors(0))


def test_a_gain_on_train_alone_does_not_count():
    better_on_train = errors(0) * np.repeat([0.5, 1.01], [36, 12])
    assert gain_over(better_on_train, errors(0)).low > 0.1
    assert not HeldOut(split(36), split(12)).clearly_beats(better_on_train, errors(0))


def test_the_interval_holds_the_true_gain_nine_times_in_ten():
    gains = [gain_over(0.64 * errors(seed), errors(seed + 500)) for seed in range(400)]
    assert np.mean([gain.low < 0.2 < gain.high for gain in gains]) == pytest.approx(0.9, abs=0.045)


def test_the_simplest_that_nothing_beats_is_chosen_unless_a_simpler_one_is_as_good():
    beats, base = HeldOut(split(36), split(12)).clearly_beats, errors(0)
    lucky, erratic = np.append(base[:-1] * 1.001, 0), errors(0, [5]) / 2
    assert simplest([base, lucky], beats) == 0
    assert simplest([base, 0.9 * base, 0.9 * lucky], beats) == 1
    assert simplest([base, erratic, 0.9 * base], beats) == 2
    assert simplest([np.full(48, np.inf), base], beats) == 1


def test_no_fold_is_fitted_on_its_own_groups_and_each_row_is_scored_once():
    held_out = HeldOut(split(30, groups=[i % 5 for i in range(30)]), split(6, groups=[7] * 6))
    assert held_out.summary() == {"units": 6, "unit": "groups", "cross_validated": True}
    assert len(held_out.folds) == 3
    for fold in held_out.folds:
        assert {*fold.own.tracks.groups.tolist()} ^ {*fold.rest.tracks.groups.tolist()} == {0, 1, 2, 3, 4, 7}
    found = held_out.errors(
        lambda data: data.squared_errors(data.latest_measurements()),
        lambda _: lambda data: data.squared_errors(data.tracks.states + 2),
    )
    np.testing.assert_allclose(found[:5], 4 * 6 * 19)
    assert found[5] == pytest.approx(
        held_out.validation.squared_errors(held_out.validation.latest_measurements()).sum()
    )


def test_a_large_split_needs_no_folds():
    assert HeldOut(split(300, 3), split(10)).summary() == {
        "units": 300 + 10,
        "unit": "tracks",
        "cross_validated": False,
    }
    assert HeldOut(split(10), split(100, 3)).summary()["units"] == 100


def test_an_outage_stays_in_one_block():
    data = split(1, 400)
    measurements = data.tracks.observations.clone()
    measurements[105:250] = torch.nan
    units = units_of(replace(data, tracks=replace(data.tracks, observations=measurements)))
    assert len(units[104:249].unique()) == 1 and len(units.unique()) >= 12
