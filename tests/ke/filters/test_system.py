import numpy as np
import pytest
import torch

from ke.data.system import System


def test_constant_velocity_moves_by_dt():
    system = System.constant_velocity(2, dt=0.5)
    assert (system.n, system.m, system.position) == (4, 2, (0, 1))
    assert (np.array(system.F) @ [1, 2, 10, 20]).tolist() == [6, 12, 10, 20]
    assert system.observe(torch.tensor([1.0, 2, 10, 20])).tolist() == [1, 2]


def test_doppler_reads_the_speed_along_the_line_of_sight():
    states = torch.tensor([[3.0, 4, 0, 6, 8, 9], [3, 4, 0, -4, 3, 9]], dtype=torch.float64)
    measurements = System.constant_velocity(3, doppler=True).observe(states)
    np.testing.assert_allclose(measurements, [[3, 4, 0, 10], [3, 4, 0, 0]], atol=1e-12)


def test_the_first_doppler_state_is_the_pseudo_inverse():
    system = System.constant_velocity(3, doppler=True)
    measurement, H = np.array([2.0, -3, 6, 14]), np.array(system.H)
    H[3, 3:] = measurement[:3] / 7
    np.testing.assert_allclose(system.first_state(torch.from_numpy(measurement)), np.linalg.pinv(H) @ measurement)


def test_the_first_state_undoes_a_scaled_sensor():
    system = System(F=((1, 1), (0, 1)), H=((2, 0),), position=(0,))
    assert system.first_state(torch.tensor([6.0])).tolist() == pytest.approx([3, 0])
