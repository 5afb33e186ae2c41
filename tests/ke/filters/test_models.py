"""A nonlinear model with inputs and angles, against filterpy's EKF."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import ke
from ke.filters.live import Filter
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from tests.models import DT, EKF, ROBOT, R, by_filterpy, dataset_of, drive, robot
from tests.problems import kalman_with

TASKS = pytest.mark.parametrize("task", ["se", "nsp"])
ENGINES = pytest.mark.parametrize("engine", ["fused", "torch"])


@TASKS
@ENGINES
@pytest.mark.parametrize("messy", [False, True])
def test_the_plain_step_is_filterpys_ekf(task, engine, messy):
    fitted, drives = robot(task), [drive(steps, steps, messy) for steps in (40, 1, 2, 13, 25)]
    x, P = fitted.estimates(dataset_of(fitted, *drives), engine)
    expected = [np.concatenate(parts) for parts in zip(*(by_filterpy(task, *one) for one in drives), strict=True)]
    assert np.ptp(expected[0][:, 2]) > 6  # the heading does wrap
    np.testing.assert_allclose(x, expected[0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(P, expected[1], rtol=0, atol=1e-9)


@TASKS
def test_run_and_step_are_the_ekf(task):
    f, (_, z, times, u) = Filter(robot(task)), drive()
    expected, spans = by_filterpy(task, *drive())[0], np.roll(np.append(DT, np.diff(times)), -(task == "nsp"))
    np.testing.assert_allclose(f.run(z, times, u), expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose([f.step(*row) for row in zip(z, spans, u, strict=True)], expected, rtol=0, atol=1e-9)


@TASKS
def test_filterpys_habits(task):
    """Each half has the inputs that it is given, and an update may bring its own R."""
    _, z, times, u = drive()
    ours, theirs = Filter(robot(task)), EKF(z[0], u[0])
    ours.update(z[0], u=u[0])
    for t, dt in enumerate(np.diff(times), 1):
        ours.predict(u[t]) if dt == DT else ours.predict(dt, u=u[t])
        theirs.move(u[t], dt)
        np.testing.assert_allclose(ours.x, theirs.result()[0], rtol=0, atol=1e-9)
        own_R = [None, 3 * R, 0.01][t % 3]
        ours.update(z[t], own_R)
        theirs.measure(z[t], u[t], [R, 3 * R, 0.01 * np.eye(2)][t % 3])
        np.testing.assert_allclose(ours.x, theirs.result()[0], rtol=0, atol=1e-9)
        np.testing.assert_allclose(ours.P, theirs.P, rtol=0, atol=1e-9)


def test_an_r_for_one_update_reaches_a_discovered_filter():
    f = ke.load("lidar_se")
    wider = Filter(replace(f._fitted, parameters=f._fitted.parameters._replace(R=torch.tensor(9 * f.R))))
    for z in [500.0, 200.0], [560.0, 235.0], [640.0, 260.0]:
        f.predict()
        f.update(z, R=9 * f.R)
        np.testing.assert_allclose(f.x, wider.step(z))


EDITS = {
    "as it is": ("", ""),
    "a start that only torch can run": ("3, 1.5])", "3, np.linalg.lstsq(np.outer([1.5, 1], [2]), z / [9, 1])[0][0]])"),
    "a branch that divides by the start's zero": (
        "u[0], -DRAG * speed**2])",
        "u[0], -DRAG * speed**2 + (0 if abs(heading - 3) < 2 * DRAG else DRAG / 9 / (heading - 3))])",
    ),
}


@TASKS
@pytest.mark.parametrize("edit", EDITS)
def test_the_engines_agree_in_value_and_gradient_and_with_differences(task, edit):
    source = kalman_with("R = R * (1 + 0.3 * u[0] ** 2 + 0.1 * y @ y)", task=task).replace("z):", "z, *, u):")
    fitted = robot(task, source, ROBOT.replace(*EDITS[edit]))
    dataset, results = dataset_of(fitted, drive(15), *(drive(9, seed) for seed in range(1, 6))), []
    values = [*fitted.parameters, torch.tensor([0.3, 0.1], dtype=torch.float64)]
    for name in ("torch", "fused"):
        runner, leaves = Runner(source, dataset, engine=name, free=True), [v.clone().requires_grad_() for v in values]
        error = runner.mean_squared_error(dataset, Parameters(*leaves[:-1]), leaves[-1])
        results.append(
            (error.detach(), torch.autograd.grad(error, leaves), runner.estimate(dataset, fitted.parameters, values[4]))
        )
        assert runner.name == name
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-10)

    def with_constants(move):
        return runner.mean_squared_error(dataset, fitted.parameters._replace(model=values[3] + move), values[4])

    slopes = [
        (with_constants(move) - with_constants(-move)) / 2e-6 for move in 1e-6 * torch.eye(2, dtype=torch.float64)
    ]
    torch.testing.assert_close(results[1][1][3], torch.stack(slopes), rtol=1e-5, atol=0)


@TASKS
@ENGINES
def test_no_estimate_depends_on_a_later_rows_inputs(task, engine):
    source = kalman_with("R = R * (1 + u @ u / 999)", task=task).replace("z):", "z, *, u, seen):")
    fitted, (x, z, times, u) = robot(task, source), drive(14)
    u[[3, 4, 9], 0] = u[6] = np.nan  # filling these must not look ahead either
    runner = fitted.runner(dataset_of(fitted, (x, z, times, u)), engine)
    honest = runner.estimate(dataset_of(fitted, (x, z, times, u)), fitted.parameters)
    for t in range(1, len(u)):
        changed = np.vstack([u[:t], np.nan_to_num(u[t:]) + 1])
        estimates = runner.estimate(dataset_of(fitted, (x, z, times, changed)), fitted.parameters)
        assert torch.equal(estimates[:t], honest[:t]) and not torch.equal(estimates[t], honest[t])


def test_an_input_keeps_its_last_value_and_a_track_waits_for_its_first():
    f, (_, z, _, u) = Filter(robot("se")), drive(8, messy=False)
    holes, u[5, 0], u[6] = u.copy(), u[4, 0], [u[4, 0], *u[5, 1:]]
    holes[:2, 1] = holes[5, 0] = holes[6] = np.nan
    expected = np.vstack([np.full((2, 4), np.nan), f.run(z[2:], inputs=u[2:])])
    np.testing.assert_allclose(f.run(z, inputs=holes), expected)
    np.testing.assert_allclose([f.step(z[t], u=holes[t]) for t in range(8)], expected)


def test_wrong_inputs_are_named_and_change_nothing():
    f, (_, z, _, u) = Filter(robot("se")), drive(4, messy=False)
    x = f.step(z[0], u=u[0])
    mistakes = {
        r"needs `u`: \[gyro, beacon_east, beacon_north\]": lambda: f.step(z[1]),
        "needs `inputs`": lambda: f.run(z),
        "inputs for each of 4 measurements, not for 3": lambda: f.run(z, inputs=u[1:]),
        r"inputs of shape \(3,\), not \(2,\)": lambda: f.predict([1, 2]),
        "infinite": lambda: f.update(z[1], u=[np.inf, 0, 0]),
        r"R must be .* \(2, 2\)": lambda: f.update(z[1], np.eye(3)),
        "R must be": lambda: f.update(z[1], -1),
        "fitted without inputs": lambda: ke.load("lidar_se").predict(np.ones(2)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ke.InputError, match=message):
            mistake()
    assert np.array_equal(f.x, x)
    f.reset()
    f.x = x
    with pytest.raises(ke.InputError, match="gyro has no value yet"):
        f.predict()
