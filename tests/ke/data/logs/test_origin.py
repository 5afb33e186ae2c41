"""A filter may depend on the origin only where the sensor does."""

import numpy as np
import pytest

import ke
from evolution.evaluator import Evaluator, Terms
from ke.data.custom import Custom
from ke.data.lidar import Lidar
from ke.filters.dataset import Dataset
from ke.filters.noise import least_squares
from ke.selection.held_out import HeldOut
from tests.own_logs import of_table, simulated
from tests.problems import kalman_with

UTM = np.array([5e5, 5.5e6])


def moved(log, offset):
    return log.assign(
        x=log.x + offset[0], y=log.y + offset[1], gps_x=log.gps_x + offset[0], gps_y=log.gps_y + offset[1]
    )


@pytest.mark.parametrize(("offset", "floating"), [(0, ()), (UTM, (0, 1))])
def test_noise_in_range_and_bearing_is_noticed(offset, floating):
    tracks = Lidar(train_tracks=40, validation_tracks=1, test_tracks=1).splits.train
    truth, measurements = (
        np.split(v[:, :2].numpy() + offset, tracks.starts[1:]) for v in (tracks.states, tracks.observations)
    )
    assert Custom.from_arrays(truth, measurements, "constant_velocity").system.floating == floating


@pytest.mark.parametrize("seed", range(5))
def test_other_noise_leaves_the_origin_arbitrary_unless_the_problem_says_otherwise(seed):
    log = simulated(20, seed=seed)
    assert of_table(log).system.floating == (0, 1) and "origin is arbitrary" in of_table(log).description
    assert of_table(log, origin="meaningful").system.floating == ()


def test_a_component_that_decays_or_is_not_read_keeps_its_origin():
    log = simulated()
    assert of_table(log, motion={"F": np.diag([0.9, 1]), "H": np.eye(2)}).system.floating == (1,)
    assert of_table(log, observed=["gps_x"], motion={"F": np.eye(2), "H": np.eye(1, 2)}).system.floating == (0,)


@pytest.mark.parametrize("offset", [0 * UTM, UTM])
@pytest.mark.parametrize("line", ["x = x * 0.99999999", "R = R + np.outer(z, z) / (z @ z)"])
def test_a_candidate_that_uses_an_arbitrary_origin_is_refused(line, offset):
    benchmark = of_table(moved(simulated(), offset))
    dataset, noise = (
        Dataset(benchmark.system, "se", benchmark.splits.train),
        least_squares(benchmark.system, benchmark.splits.train),
    )
    evaluator, terms = Evaluator(HeldOut(dataset, dataset), 0, "auto", 0), Terms(noise)
    assert evaluator.assess(kalman_with("R = R + np.outer(z - H @ x, z - H @ x)"), terms).candidate
    with pytest.raises(ke.Refused, match="where the origin is"):
        evaluator.assess(kalman_with(line if offset.any() else line.replace("0.99999999", "0.999")), terms)
