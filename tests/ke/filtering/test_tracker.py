"""What a tracker does with odd input, and after a failure."""

import copy

import numpy as np
import pytest

import ke
from tests.ke.export.cases import fitted_for, reference
from tests.problems import kalman_with


def test_a_masked_channel_and_none_are_missing():
    f = reference(fitted_for(kalman_with()))
    readings = np.ma.masked_equal([[1, 2], [3, -999], [-999, -999], [5, 6]], -999)
    expected = f.run([[1, 2], [3, np.nan], [np.nan, np.nan], [5, 6]])
    np.testing.assert_array_equal(f.run(readings), expected)
    np.testing.assert_allclose([f.step(z) for z in ([1, 2], readings[1], None, [5, 6])], expected)


def test_a_numpy_duration_counts_in_seconds():
    f = reference(fitted_for(kalman_with()))
    f.x = [0.0, 0.0, 10.0, 0.0]
    f.predict(np.timedelta64(500, "ms"))
    assert f.x[0] == 5


def test_a_start_or_a_coast_that_is_not_finite_fails():
    f = reference(fitted_for(kalman_with(), "doppler"))
    for feed in (f.step, f.update, lambda z: f.run([z])):
        with pytest.raises(ke.Refused, match="not finite"):
            feed([0.0, 0.0, 0.0, 1.0])  # it has no line of sight
    assert np.isnan(f.step([1.0, np.nan, np.nan, np.nan])).all()
    x = f.step([np.nan, 0.0, 0.0, 2.0])
    with pytest.raises(ke.Refused, match="not finite"):
        f.predict(1e200)
    assert f.x.tolist() == x.tolist() == [1, 0, 0, 2, 0, 0]


def test_a_reading_that_fails_in_predict_is_not_tried_again():
    f = reference(fitted_for(kalman_with("assert z[0] > 0", task="nsp"), task="nsp"))
    f.step([1.0, 1.0])
    f.update([-1.0, 1.0])
    x = f.x.copy()
    with pytest.raises(ke.Refused):
        f.predict()
    f.predict()
    np.testing.assert_allclose(f.x, f.F @ x)


def test_a_deep_copy_follows_a_track_of_its_own():
    f = ke.load("nclt_se")
    f.run([[1.0, 2.0], [2.0, 3.0]])  # compiled code cannot be copied
    f.step([1.0, 2.0])
    twin = copy.deepcopy(f)
    twin.x[0] = 9.0
    twin.step([9.0, 2.0])
    assert f.x.tolist() == [1, 2, 0, 0] and twin.x[0] == pytest.approx(9)
