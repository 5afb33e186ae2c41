import numpy as np
import pytest

from ke.data import flight

START = np.array([0.0, 0, 0, 100, 0, 0])


def test_a_leg_accelerates_up_to_the_top_speed():
    states = flight.straight(START, 4, acceleration=20)
    assert states[:, 3].tolist() == [120, 140, 150, 150]
    assert states[:, 0].tolist() == [110, 240, 385, 535]


@pytest.mark.parametrize("side", [1, -1])
def test_a_horizontal_turn_is_a_helix(side):
    states = flight.turn(np.array([0.0, 0, 0, 100, 0, 7]), side * np.pi / 2, 20, vertical=False)
    assert len(states) == 8  # a quarter turn at 0.2 radians a step
    np.testing.assert_allclose(np.hypot(states[:, 0], states[:, 1] - side * 500), 500)
    np.testing.assert_allclose(np.arctan2(states[:, 4], states[:, 3]), side * 0.2 * np.arange(1, 9))
    np.testing.assert_allclose(states[:, 2], 7 * np.arange(1, 9))


def test_a_vertical_turn_keeps_its_speed_and_ends_at_the_steepest_climb():
    states = flight.turn(START, 1.0, 4, vertical=True)
    np.testing.assert_allclose(np.linalg.norm(states[:, 3:], axis=1), 100)
    climbs = np.arcsin(states[:, 5] / 100)
    assert climbs[-2] < np.radians(30) <= climbs[-1]
