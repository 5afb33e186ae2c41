"""The look at a log before fitting, and the keys that its warnings name."""

import re

import numpy as np
import pytest

import ke
from tests.own_logs import of_table, parts, simulated

POSITION, GPS = ["x", "y"], ["gps_x", "gps_y"]
LOG = simulated(20, 60)
TRUTH, NOISE = LOG[POSITION].to_numpy(), LOG[GPS].to_numpy() - LOG[POSITION].to_numpy()


def measured(values, log=LOG):
    return log.assign(gps_x=values[:, 0], gps_y=values[:, 1])


def turned(degrees):
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return TRUTH @ np.array([[c, s], [-s, c]])


def warnings_of(log, **keys):
    return [line for line in of_table(log, **keys).splits.note.splitlines() if line.startswith("Warning")]


def shifted(steps):
    return TRUTH - steps * LOG.groupby("run")[POSITION].diff().bfill().to_numpy()


FAULTS = {
    "offset": (TRUTH + NOISE + [4, -20], r"offset of \((\S+), (\S+)\) in gps_x, gps_y", [4, -20]),
    "delay": (shifted(0.7) + NOISE, r"delay of (\S+) steps.*late", [0.7]),
    "lead": (shifted(-2) + NOISE, r"delay of (\S+) steps.*early", [-2]),
    "rotation": (turned(30) + NOISE + [100, -50], r"rotated by (\S+)° and shifted by \((\S+), (\S+)\)", [30, 100, -50]),
    "slight rotation": (turned(-0.8) + NOISE, r"rotated by (\S+)°", [-0.8]),
    "half a turn": (NOISE - TRUTH, r"rotated by -?(\S+)°", [180]),
    "mirror": ((TRUTH + NOISE) * [1, -1], "mirrored", []),
    "feet": ((TRUTH + NOISE) / 0.3048, r"moves (\S+) times as far", [3.28]),
    "polar": (np.column_stack([np.hypot(*TRUTH.T), np.arctan(TRUTH[:, 1] / TRUTH[:, 0])]), "`model` with `sensor`", []),
    "held": ((TRUTH + NOISE)[::4].repeat(4, axis=0), r"(\d+)% of the values.*`held: \[gps_x, gps_y\]`", [76]),
    "bursts": (TRUTH + NOISE + 200 * (LOG.index % 250 < 4)[:, None], r"bursts of them are up to (\S+) off", [205]),
    "outages": (np.where((abs(LOG.t - 30) < 4).to_numpy()[:, None], np.nan, TRUTH + NOISE), r"(\d+) outages", [16]),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_gets_one_warning_with_its_size(name):
    values, pattern, sizes = FAULTS[name]
    (warning,) = warnings_of(measured(values))
    assert [float(size) for size in re.search(pattern, warning).groups()] == pytest.approx(sizes, rel=0.12)


@pytest.mark.parametrize(("key", "turn", "low"), [("degrees", 360, 0), ("radians", 2 * np.pi, -np.pi)])
def test_an_angle_is_named_and_declaring_it_ends_the_warning(key, turn, low):
    log = LOG.assign(**{name: LOG[name] / 360 * turn % turn + low for name in ("y", "gps_y")})
    (warning,) = warnings_of(log)
    assert f"`{key}: [y, gps_y]`" in warning
    assert not warnings_of(log, **{key: ["y", "gps_y"]})


@pytest.mark.parametrize("seed", range(12))
def test_a_clean_log_gets_none(seed):
    rng = np.random.default_rng(seed)
    log = simulated(*[(1, 600), (3, 200), (10, 30), (60, 40)][seed % 4], seed)
    truth, noise = log[POSITION].to_numpy(), rng.normal(0, 3, (len(log), 2))
    drift = rng.normal(0, 3, (log.run.nunique(), 2)).repeat(len(log) // log.run.nunique(), axis=0)
    scattered = np.where(rng.random((len(log), 1)) < 0.15, np.nan, truth + noise)
    kinds = [truth + noise, truth + 500 * noise, truth + rng.standard_t(5, truth.shape), scattered, truth]
    kinds += [(truth / 40).round() * 40] + [truth + drift + noise / 9] * (seed % 4 == 3)
    for values in kinds:
        assert not warnings_of(measured(values, log))
    assert not warnings_of(log.assign(**{name: log[name] + 5e6 for name in POSITION + GPS}))


def test_held_values_count_as_missing_once_the_problem_says_so():
    log = measured(FAULTS["held"][0])
    assert not warnings_of(log, held=GPS)
    train = of_table(log, held=["gps_y"]).splits.train
    fresh = ~train.observations[:, 1].isnan()
    assert fresh.sum() == len(fresh) / 4 and not train.observations[:, 0].isnan().any()
    with pytest.raises(ke.InputError, match="held names 'x', which is not one of the columns under observed"):
        of_table(log, held=["x"]).load()


@pytest.mark.parametrize("videos", [3, 4, 10])
def test_a_group_stays_in_one_split_and_its_track_names_are_its_own(videos):
    track = LOG.index // 60
    log = LOG.assign(video=track % videos, run=track // videos)
    benchmark = of_table(log, group="video")
    groups = [{*part.groups.tolist()} for part in parts(benchmark)]
    assert sum(map(len, groups)) == len(set.union(*groups)) == videos
    assert benchmark.splits.note.startswith("20 tracks, split by video")
    with pytest.raises(ke.InputError, match="row 2, column video: an empty cell names no group"):
        of_table(log.assign(video=log.video.where(log.index != 1)), group="video").load()
