"""The live tracker in bytecode and machine code: against torch, the engines and filterpy, and shared by many."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import ke
from ke.engines.fused import single
from ke.filters.geodetic import Geodetic
from ke.filters.live import Filter
from tests.ke.export.cases import clean_log, error, fitted_for, imported, messy_log, reference, with_second
from tests.models import DT, by_filterpy, drive, robot
from tests.problems import kalman_with


def adaptive(task="se", power=0.1):
    return with_second(fitted_for(kalman_with(f"R = R * (1 + y @ y) ** {power}", task=task), task=task))


def usual_step(f):
    return f._programs["step", "all", False]


@pytest.fixture
def early_machine_code(monkeypatch):
    monkeypatch.setattr(single, "_COMPILE_AFTER_CALLS", 2)


@pytest.mark.parametrize("task", ["se", "nsp"])
def test_a_model_with_inputs_gaps_and_uneven_time_gives_filterpys_ekf(task, early_machine_code):
    f, (states, z, times, u) = Filter(robot(task)), drive(25)
    spans = np.append(DT, np.diff(times)) if task == "se" else np.append(np.diff(times), DT)
    rows = [(f.step(*row), f.P) for row in zip(z, spans, u, strict=True)]
    for actual, expected in zip(zip(*rows, strict=True), by_filterpy(task, states, z, times, u), strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-9)
    assert f._programs["step", "any", True]._compiled


@pytest.mark.parametrize("task", ["se", "nsp"])
@pytest.mark.parametrize("degrees", [False, True])
def test_all_of_filterpys_habits_give_the_same_on_every_way(task, degrees, early_machine_code):
    fitted = adaptive(task)
    measurements, _ = messy_log(fitted, 24)
    if degrees:
        fitted = replace(fitted, system=replace(fitted.system, geodetic=(1, 0)))
        measurements = Geodetic((1, 0), np.array([5.0, 3.0])).outward(measurements)
    seen = []
    for f in reference(fitted), Filter(fitted), imported(fitted).Filter():
        seen.append(rows := [])
        for t, z in enumerate(measurements):
            f.predict([None, 0.6, None][t % 3])
            if t % 5 == 4:
                f.x[2] += 1
            rows.append(np.vstack([f.x, f.P]))
            f.update(z, 2 * f.R if t % 4 == 3 else None)
            if t % 7 == 0:
                f.P = 2 * f.P
            rows.append(np.vstack([f.x, f.P]))
    expected, *others = map(np.concatenate, seen)
    assert np.isfinite(expected[-1]).all() and all(error(rows, expected) < 1e-7 for rows in others)


def test_a_filter_of_several_modes_steps_as_the_engine_runs():
    f = ke.load("lidar_se")
    measurements = clean_log(f._fitted, 120)
    assert error([f.step(z) for z in measurements], f.run(measurements)) < 1e-9
    assert usual_step(f)._compiled


def test_only_what_the_fused_engine_lacks_goes_to_torch():
    fitted = fitted_for(kalman_with("R = R * np.linalg.eigvalsh(P)[-1] / P[0, 0]"))
    f, (measurements, _) = Filter(fitted), messy_log(fitted, 14)
    assert error([f.step(z) for z in measurements], f.run(measurements)) < 1e-9
    assert not isinstance(usual_step(f), single.Single)
    assert isinstance(f._programs["step", "none", False], single.Single)


def test_trackers_of_one_filter_share_kernels_and_those_of_another_do_not():
    fitted = adaptive()
    f = Filter(fitted)
    for twin in Filter(adaptive()), copy.deepcopy(f), pickle.loads(pickle.dumps(f)):
        assert usual_step(twin) is usual_step(f)
    measurements = clean_log(fitted, 4)
    for other in (
        replace(fitted, parameters=fitted.parameters._replace(Q=9 * fitted.parameters.Q)),
        replace(fitted, parameters=fitted.parameters._replace(R=9 * fitted.parameters.R)),
        replace(fitted, system=replace(fitted.system, dt=2.0)),
        replace(fitted, calibration=(3.0,) * 4),
    ):
        ours, theirs = Filter(other), imported(other).Filter()
        assert error(*([g.step(z, 2.0) for z in measurements] for g in (ours, theirs))) < 1e-9
        assert error(ours.P, theirs.P) < 1e-9


@pytest.mark.parametrize("make", [Filter, lambda fitted: imported(fitted).Filter()])
def test_no_array_is_shared_with_the_caller(make):
    fitted = adaptive("nsp")
    f, twin, kept = make(fitted), make(fitted), []
    for z in clean_log(fitted, 5):
        given, R = z.copy(), 2 * f.R
        f.update(given, R)
        given[:] = R[:] = 0.0  # `predict` reads them again
        f.predict()
        kept += [(array, array.copy()) for array in (f.x, f.P)]
        f.step(z)[:] = 0.0
        twin.update(z, 2 * f.R)
        twin.predict()
        twin.step(z)
    assert error(f.x, twin.x) < 1e-12 and all(np.array_equal(*pair) for pair in kept)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda f: pickle.loads(pickle.dumps(f))])
def test_a_copy_between_the_halves_keeps_the_callers_changes(duplicate):
    f = Filter(adaptive())
    f.step([1.0, 2.0])
    f.predict(0.5)
    unchanged = duplicate(f)
    f.x[0] += 30
    twin = duplicate(f)
    for g in f, twin, unchanged:
        g.update([3.0, 3.0])
    assert error(twin.x, f.x) < 1e-12 and error(twin.P, f.P) < 1e-12 and error(unchanged.x, f.x) > 1e-3


def test_threads_follow_their_own_tracks_while_the_kernels_are_made():
    fitted = adaptive(power=0.123)  # that no other test has compiled
    template, logs = Filter(fitted), [messy_log(fitted, 300, seed)[0] for seed in range(4)]

    def follow(measurements):
        f = copy.deepcopy(template)
        return [f.step(z) for z in measurements]

    with ThreadPoolExecutor(4) as pool:
        for rows, measurements in zip(list(pool.map(follow, logs)), logs, strict=True):
            assert error(rows, template.run(measurements)) < 1e-9


def test_bad_input_is_refused_in_the_same_words_and_changes_nothing():
    fitted = replace(adaptive(), system=replace(adaptive().system, geodetic=(1, 0)))
    calls = [("step", z) for z in ([1.0], [np.inf, 1.0], [np.nan, -np.inf], [1.0, 91.0], [[1.0, 2.0]], "no")]
    calls += [("step", [1.0, 2.0], dt) for dt in (0.0, -1, np.nan, np.inf, [1.0], "no")]
    calls += [("update", [1.0, 2.0], R) for R in (-1.0, np.nan, np.eye(3), [1.0, 2.0], [[1.0, 2.0], [0.0, 1.0]])]
    pair = Filter(fitted), reference(fitted)
    for f in pair:
        f.step([1.0, 2.0])
    untouched = copy.deepcopy(pair[0])
    for method, *arguments in calls:
        messages = set()
        for f in pair:
            with pytest.raises(ke.InputError) as refusal:
                getattr(f, method)(*arguments)
            messages.add((refusal.type, str(refusal.value)))
        assert len(messages) == 1 and refusal.type is ke.InputError
    assert error(pair[0].step([1.001, 2.0]), untouched.step([1.001, 2.0])) < 1e-12


def test_a_kernel_does_not_read_past_an_array():
    f = Filter(adaptive())
    row = {"z": np.ones(2), "R": f.R}
    for state, arguments in (f._now.state, row | {"z": np.ones(1)}), ((np.ones(4), f.P0, np.ones(0)), row):
        with pytest.raises(ValueError, match="shapes"):
            usual_step(f)(state, arguments)
