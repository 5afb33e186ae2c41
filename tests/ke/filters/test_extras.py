"""What a filter can ask for by name: u, dt, seen, motion and sensor."""

from dataclasses import replace

import numpy as np
import pytest

from ke.errors import Refused
from ke.filters.kalman import KALMAN_STEP
from ke.filters.live import Filter
from tests import models
from tests.ke.filters.test_messy_measurements import DT, kalman, log
from tests.models import by_filterpy, dataset_of, drive, robot
from tests.problems import kalman_with

TASKS = pytest.mark.parametrize("task", ["se", "nsp"])
PREDICT = """
    root = np.linalg.cholesky(4 * P)
    points = np.array([motion(x + sign * column) for column in root.T for sign in (1, -1)])
    x = points.mean(0)
    P = (points - x).T @ (points - x) / 8 + Q"""
UPDATE = """
    root = np.linalg.cholesky(4 * P)
    offsets = np.array([sign * column for column in root.T for sign in (1, -1)])
    points = np.array([sensor(x + offset) for offset in offsets])
    spread = points - points.mean(0)
    S = spread.T @ spread / 8 + R
    K = offsets.T @ spread / 8 @ np.linalg.inv(S)
    x, P = x + K @ (z - points.mean(0)), P - K @ S @ K.T"""
CUBATURE = {
    task: f"def approximate(F, H, Q, R, x, P, z, *, motion, sensor):{body}\n    return x, P\n"
    for task, body in {"se": PREDICT + UPDATE, "nsp": UPDATE + PREDICT}.items()
}
# In an outage it lets the velocity fade, and it counts the rows.
FADING = """
def approximate(F, H, Q, R, x, P, z, memory, *, seen, dt):
    memory[0] += 1
    x, P = F @ x, F @ P @ F.T + Q
    if not seen.any():
        x[2:] *= 0.5 ** (dt * memory[0] / 9)
        return x, P, memory
    H = H * seen[:, None]
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(np.diag(R)))
    return x + K @ (z - H @ x), P - K @ H @ P, memory
"""


def asking(names, task="se", *changes):
    source = KALMAN_STEP[task].replace("z):", f"z, *, {names}):")
    for old, new in changes:
        source = source.replace(old, new)
    return source


@TASKS
@pytest.mark.parametrize(
    ("names", "changes"),
    [
        ("u, dt, motion, sensor", []),
        ("motion", [("x = F @ x", "x = motion(x)")]),
        ("sensor", [("z - H @ x", "z - sensor(x)")]),
        ("motion, sensor", [("x = F @ x", "x = motion(list(x))"), ("z - H @ x", "z - sensor(x)")]),
    ],
    ids=["unused", "motion", "sensor", "both"],
)
def test_the_ekf_comes_out_however_it_is_written(task, names, changes):
    fitted = robot(task, asking(names, task, *changes))
    x = fitted.estimate(dataset_of(fitted, drive()), "torch")
    np.testing.assert_allclose(x, by_filterpy(task, *drive())[0], rtol=0, atol=1e-9)


@TASKS
def test_a_sigma_point_filter_means_what_it_does_in_numpy(task):
    (_, measurements, times, inputs), names = drive(25, messy=False), {"np": np}
    exec(CUBATURE[task], names)
    ekf = models.EKF(measurements[0], inputs[0])
    if task == "nsp":
        ekf.move(inputs[0], models.DT)
    x, P, expected = ekf.x, ekf.P, [ekf.x]
    for z, u in zip(measurements[1:], inputs[1:], strict=True):

        def sensor(x, z=z, u=u):
            distance, bearing = models.h(x, u)
            return np.array([distance, z[1] + models.wrap(bearing - z[1])])

        functions = {"motion": lambda x, u=u: models.f(x, u, models.DT), "sensor": sensor}
        x, P = names["approximate"](None, None, models.Q, models.R, x, P, z, **functions)
        expected.append(x)
    difference = Filter(robot(task, CUBATURE[task])).run(measurements, times, inputs) - expected
    assert np.abs(models.wrap(difference)).max() < 1e-9


@TASKS
def test_asking_for_dt_changes_nothing_but_gives_the_entire_span(task):
    (times, measurements), plain = log(), kalman(task)
    asks = Filter(replace(plain, source=asking("dt", task, ("return", "assert abs(F[0, 2] - dt) < 1e-9\n    return"))))
    np.testing.assert_allclose(asks.run(measurements, times), Filter(plain).run(measurements, times), atol=1e-8)
    clock = Filter(replace(plain, source="def approximate(F, H, Q, R, x, P, z, *, dt):\n    return 0 * x + dt, P\n"))
    spans = np.diff(times, append=times[-1] + DT)
    expected = spans[:-1] if task == "se" else spans[1:]
    np.testing.assert_allclose(clock.run(np.ones((len(times), 2)), times)[1:, 0], expected)


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize("partial", [False, True])
def test_a_filter_that_asks_for_seen_decides_how_to_coast(engine, partial):
    fitted, (_, measurements), names = replace(kalman("se"), source=FADING), log(), {"np": np}
    if not partial:
        measurements[np.isnan(measurements).any(axis=1)] = np.nan
    exec(FADING, names)
    f = Filter(fitted, engine)
    x, P, memory, expected = np.append(measurements[0], [0, 0]), f.P0, np.zeros(8), []
    for z in measurements[1:]:
        x, P, memory = names["approximate"](f.F, f.H, f.Q, f.R, x, P, np.nan_to_num(z), memory, seen=z == z, dt=DT)
        expected.append(x)
    np.testing.assert_allclose(f.run(measurements)[1:], expected, atol=1e-9)
    f.update(measurements[0])
    for z, x in zip(measurements[1:], expected, strict=True):
        f.predict()
        if not np.isnan(z).all():  # many trackers skip the call
            f.update(z)
        np.testing.assert_allclose(f.x, x, atol=1e-9)


@TASKS
def test_a_channel_that_was_not_seen_holds_its_expected_value(task):
    source = asking("seen", task, ("    S = ", "    assert seen.any() or np.abs(y).max() < 1e-9\n    S = "))
    _, measurements, times, inputs = drive()
    assert np.isfinite(Filter(robot(task, source)).run(measurements, times, inputs)).all()


def test_a_keyword_with_a_default_stays_a_constant():
    source = kalman_with("R = R * dt * (1 if u is None else 9)").replace("z):", "z, *, dt=3.0, u=None):")
    times, measurements = log()
    runs = [
        Filter(replace(kalman("se"), source=text)).run(measurements, times)
        for text in (source, kalman_with("R = R * 3"))
    ]
    np.testing.assert_allclose(*runs)


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (asking("truth"), "line 4: `approximate` can ask for u, dt, seen, motion, sensor, but not for `truth`"),
        (asking("u", "se", ("F @ x", "F @ x + u[3]")), "line 5: IndexError"),
        (asking("sensor", "se", ("H @ x", "sensor(x[:2])")), "line 6: "),
    ],
    ids=["name", "index", "shape"],
)
def test_a_wrong_use_has_its_line(source, reason):
    with pytest.raises(Refused, match=reason):
        Filter(robot("se", source))
