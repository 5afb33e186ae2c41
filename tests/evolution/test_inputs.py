"""What other columns and a faulty sensor are found to mean, and what the search makes of it."""

import json

import numpy as np
import pytest

import ke
from evolution.clues import Clues, clues_in
from ke.cli.main import main
from ke.data.doppler import Doppler
from ke.filters.dataset import Dataset
from tests.logs import SHAPE, logged, train_split, walks
from tests.problems import ragged, small_lidar

SHORT = "--trainer.max_epochs 1 --model.islands 2 --model.iterations 3 --model.textbook false --model.workers 1".split()


def case(name, rng):
    """The columns, the problem's keys, and an RMSE that no filter without the right part reaches."""
    x, noise, useless = walks(rng, 0.1), rng.normal(size=SHAPE), rng.normal(3, 1, SHAPE)
    if name == "offset":
        return {"x": x, "z": x + noise + 4 + 0.02 * (heat := rng.normal(50, 100, SHAPE)), "heat": heat}, {}, 1.0
    if name == "delay":
        x = x + rng.normal(0, 10, (SHAPE[0], 1)) * np.arange(SHAPE[1])
        return {"x": x, "z": x - 2 * np.gradient(x, axis=1) + 0.3 * noise, "other": useless}, {}, 1.0
    if name == "quality":
        quality = rng.choice([2e-3, 5e-2], SHAPE)
        return {"x": x, "z": x + 0.05 * noise / quality, "other": useless, "quality": quality}, {}, 4.0
    if name == "throttle":
        x = walks(rng, 0.02, push := rng.normal(size=SHAPE))
        return {"x": x, "z": x + 3 * noise, "other": useless, "throttle": 100 * push + 50}, {}, 1.6
    # A compass in degrees from the y axis, clockwise, and a speed in other units.
    course, speed = rng.uniform(0, 7, (SHAPE[0], 1)) + rng.normal(0, 0.4, SHAPE).cumsum(1), rng.uniform(1, 3, SHAPE)
    x, y = ((speed * part(course)).cumsum(1) for part in (np.sin, np.cos))
    columns = {"x": x, "y": y, "z": x + 3 * noise, "w": y + rng.normal(0, 3, SHAPE), "other": useless}
    return columns | {"compass": np.degrees(course) % 360, "kmh": 3.6 * speed}, {"degrees": ["compass"]}, 1.8


def clues_of(name, folder, task="se"):
    columns, keys, _ = case(name, np.random.default_rng(0))
    return clues_in(train_split(folder, task, keys, **columns))


def test_regression_finds_each_meaning(tmp_path):
    gains = {error.input: error.gain for error in clues_of("offset", tmp_path).errors}
    assert gains == pytest.approx({None: 4, 0: 0.02}, rel=0.05)
    assert clues_of("delay", tmp_path).delay == pytest.approx(2, rel=0.01)
    (scaling,) = clues_of("quality", tmp_path).scalings
    assert (scaling.matrix, scaling.input, scaling.power < 0) == ("R", 1, True)
    (drive,) = clues_of("throttle", tmp_path).drives
    assert drive.gives == "acceleration" and dict(drive.gains) == pytest.approx({1: 0.01, None: -0.5}, rel=0.02)
    drive = clues_of("compass", tmp_path).drives[0]
    assert (drive.gives, drive.direction, drive.angle) == ("velocity", "heading", 1)
    assert (drive.sign, drive.phase, dict(drive.gains)[2]) == pytest.approx(
        (-np.pi / 180, np.pi / 2, 1 / 3.6), rel=0.01
    )


def test_each_channel_may_have_its_own_accuracy_and_two_wheels_give_a_turn(tmp_path):
    rng = np.random.default_rng(0)
    turn, speed, (first, second) = rng.normal(0, 0.1, SHAPE), rng.uniform(5, 6, SHAPE), rng.uniform(0.5, 9, (2, *SHAPE))
    x, y = ((5 * part(turn.cumsum(1))).cumsum(1) for part in (np.cos, np.sin))
    columns = {"x": x, "y": y, "z": rng.normal(x, first), "w": rng.normal(y, second), "first": first, "second": second}
    clues = clues_in(train_split(tmp_path, **columns, left=9 * speed - turn, right=9 * speed + turn))
    assert {(each.input, each.channel) for each in clues.scalings if each.matrix == "R"} == {(0, 0), (1, 1)}
    (drive,) = (each for each in clues.drives if each.direction == "sideways")
    assert dict(drive.gains) == pytest.approx({2: -0.5, 3: 0.5}, rel=0.05)


def test_a_wheel_that_is_too_large_is_found_although_its_slips_have_far_more_variance(tmp_path):
    rng = np.random.default_rng(0)
    speed, slips = rng.uniform(1, 2, SHAPE), (rng.random(SHAPE) < 0.08) * rng.normal(0, 4, SHAPE)
    model = "def motion(x, u, dt):\n    return x + dt * u[0]\n"
    columns = {"x": speed.cumsum(1), "z": rng.normal(speed.cumsum(1)), "wheel": rng.normal(1.07 * speed + slips, 0.05)}
    (correction,) = clues_in(train_split(tmp_path, keys={"model": model, "motion": None}, **columns)).corrections
    assert correction.inputs == (0,) and correction.value == pytest.approx(1 / 1.07, abs=0.02)


@pytest.mark.parametrize(("step", "found"), [(0.5, 0.5), (0.01, 0)])
def test_rounding_is_a_clue_where_it_is_as_large_as_the_noise(tmp_path, step, found):
    rng = np.random.default_rng(0)
    x = walks(rng, 0.02)
    assert clues_in(train_split(tmp_path, x=x, z=step * np.rint(rng.normal(x, 0.1) / step))).rounding == found


def test_a_prediction_is_not_promised_the_next_rows_input(tmp_path):
    assert not clues_of("throttle", tmp_path, "nsp").drives


@pytest.mark.parametrize("seed", range(5))
def test_useless_columns_give_no_clue(tmp_path, seed):
    rng = np.random.default_rng(seed)
    x, y = walks(rng, 0.1), walks(rng, 0.1)
    columns = {
        "x": x,
        "y": y,
        "z": rng.normal(x),
        "w": rng.normal(y),
        "drifting": walks(rng, 1),
        "still": np.ones(SHAPE),
    }
    columns |= {"white": rng.normal(size=SHAPE), "angle": rng.uniform(-3.1, 3.1, SHAPE)}
    assert clues_in(train_split(tmp_path, keys={"radians": ["angle"]}, **columns)) == Clues()


def test_aircraft_are_found_to_start_near_the_ground():
    benchmark = Doppler("const_v", train_tracks=200, validation_tracks=1, test_tracks=1)
    ((component, _, deviation),) = clues_in(Dataset(benchmark.system, "se", benchmark.splits.train)).priors
    assert (component, deviation) == (2, pytest.approx(400 / 3**0.5, rel=0.1))


def test_the_simulated_lidars_noise_is_found_to_be_polar():
    benchmark = small_lidar()
    clues = clues_in(Dataset(benchmark.system, "se", benchmark.splits.train))
    assert clues.polar == pytest.approx((1, np.radians(0.8)), rel=0.15)
    system, _, tracks = ragged("lidar", 1)
    assert clues_in(Dataset(system, "se", tracks)) == Clues()  # too few rows to tell


@pytest.mark.slow
@pytest.mark.parametrize("name", ["offset", "delay", "quality", "throttle", "compass"])
def test_a_short_search_puts_it_to_use_and_leaves_the_other_column_alone(name, tmp_path, no_report):
    columns, keys, bound = case(name, np.random.default_rng(1))
    main(["fit", *logged(tmp_path, keys, **columns), *SHORT])
    rows = json.loads((tmp_path / "run/results.json").read_text())["rows"]
    assert rows["oke"]["rmse"] < bound < rows["okf"]["rmse"]
    if "other" in columns:
        assert "u[0]" not in (tmp_path / "run/attempts.jsonl").read_text()
    assert ke.load(tmp_path / "run/checkpoints/best.ckpt").source
