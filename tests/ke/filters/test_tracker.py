"""What a tracker does with odd input, and after a failure."""

import copy
import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import ke
from ke.filters.live import Filter
from tests.ke.export.cases import fitted_for
from tests.problems import kalman_with


@pytest.fixture(params=["fused", "torch"])
def tracker(request):
    return functools.partial(Filter, engine=request.param)


def test_a_masked_channel_and_none_are_missing(tracker):
    f = tracker(fitted_for(kalman_with()))
    measurements = np.ma.masked_equal([[1, 2], [3, -999], [-999, -999], [5, 6]], -999)
    expected = f.run([[1, 2], [3, np.nan], [np.nan, np.nan], [5, 6]])
    np.testing.assert_array_equal(f.run(measurements), expected)
    np.testing.assert_allclose([f.step(z) for z in ([1, 2], measurements[1], None, [5, 6])], expected)


def test_a_numpy_duration_counts_in_seconds(tracker):
    f = tracker(fitted_for(kalman_with()))
    f.x = [0.0, 0.0, 10.0, 0.0]
    f.predict(np.timedelta64(500, "ms"))
    assert f.x[0] == 5


def test_a_start_or_a_coast_that_is_not_finite_fails(tracker):
    f = tracker(fitted_for(kalman_with(), "doppler"))
    for feed in (f.step, f.update, lambda z: f.run([z])):
        with pytest.raises(ke.Refused, match="not finite"):
            feed([0.0, 0.0, 0.0, 1.0])  # it has no line of sight
    assert np.isnan(f.step([1.0, np.nan, np.nan, np.nan])).all()
    x = f.step([np.nan, 0.0, 0.0, 2.0])
    with pytest.raises(ke.Refused, match="not finite"):
        f.predict(1e200)
    assert f.x.tolist() == x.tolist() == [1, 0, 0, 2, 0, 0]


def test_a_measurement_that_fails_in_predict_is_not_tried_again(tracker):
    f = tracker(fitted_for(kalman_with("assert z[0] > 0", task="nsp"), task="nsp"))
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


def test_a_pickled_filter_goes_on():
    f = ke.load("nclt_se")
    f.run([[1.0, 2.0], [2.0, 3.0]])
    f.step([1.0, 2.0])
    assert np.array_equal(pickle.loads(pickle.dumps(f)).step([3.0, 3.0]), f.step([3.0, 3.0]))


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_a_tracker_written_for_filterpy_sees_no_difference(tracker, task):
    ours, theirs = (
        tracker(replace(fitted_for(kalman_with(task=task), task=task), calibration=None)),
        KalmanFilter(4, 2),
    )
    theirs.F, theirs.H, theirs.Q, theirs.R, theirs.P = ours.F, ours.H, ours.Q, ours.R, ours.P.copy()
    ours.x = ours.x[:, None]
    for f in (ours, theirs):
        f.x[:2] = [[3.0], [4.0]]
        f.P[2:, 2:] *= 10
        for t, z in enumerate([[5.0, 5.0], None, [9.0, 8.0], [11.0, 9.0]]):
            f.predict()
            f.x[t, 0] += 1
            f.update(z)
        f.update([12.0, 9.0])
    np.testing.assert_allclose(ours.x, theirs.x)
    np.testing.assert_allclose(ours.P, theirs.P)
    with pytest.raises(ke.InputError, match="has no B"):
        ours.B = np.eye(4)


def test_a_control_input_after_predict_does_not_bypass_the_filter(tracker):
    push, fitted = np.array([1.0, 2.0, 3.0, 4.0]), fitted_for(kalman_with("R = R * (1 + y @ y)"))
    f = tracker(fitted)
    built_in = tracker(replace(fitted, source=fitted.source.replace("F @ x", f"F @ x + np.array({push.tolist()})")))
    for z in ([0.0, 0.0], [40.0, 30.0], [90.0, 50.0]):
        f.predict(0.8)
        f.x += push
        f.update(z)
        np.testing.assert_allclose(f.x, built_in.step(z, 0.8))
