"""A robot with a nonlinear model, and filterpy's EKF for it, with Jacobians worked out by hand."""

import numpy as np
import torch
from filterpy.kalman import ExtendedKalmanFilter

from ke.data.logs.problem import read_problem
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters

# It turns by a gyro, slows by drag, and measures the range and bearing to a beacon that changes from row to row.
ROBOT = """\
import numpy as np

DRAG = 0.05


def motion(x, u, dt):
    east, north, heading, speed = x
    return x + dt * np.array([speed * np.cos(heading), speed * np.sin(heading), u[0], -DRAG * speed**2])


def sensor(x, u):
    away = u[1:] - x[:2]
    return np.array([np.linalg.norm(away), np.arctan2(away[1], away[0]) - x[2]])


def start(z, u):
    return np.array([u[1] - z[0] * np.cos(z[1] + 3), u[2] - z[0] * np.sin(z[1] + 3), 3, 1.5])
"""
PROBLEM = {
    "truth": ["east", "north"],
    "observed": ["range", "bearing"],
    "inputs": ["gyro", "beacon_east", "beacon_north"],
}
PROBLEM |= {"state": ["east", "north", "heading", "speed"], "radians": ["heading", "bearing"], "model": ROBOT}
DT = 0.5
Q, R, P0 = np.diag([0.01, 0.01, 0.002, 0.02]) + 0.001, np.array([[0.04, 0.002], [0.002, 0.003]]), 0.3 * np.eye(4)


def wrap(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def f(x, u, dt):
    return x + dt * np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], -0.05 * x[3] ** 2])


def F_at(x, dt):
    cos, sin = np.cos(x[2]), np.sin(x[2])
    return np.eye(4) + dt * np.array(
        [[0, 0, -x[3] * sin, cos], [0, 0, x[3] * cos, sin], [0] * 4, [0, 0, 0, -0.1 * x[3]]]
    )


def h(x, u):
    east, north = u[1:] - x[:2]
    return np.array([np.hypot(east, north), np.arctan2(north, east) - x[2]])


def H_at(x, u):
    (east, north), r = u[1:] - x[:2], h(x, u)[0]
    return np.array([[-east / r, -north / r, 0, 0], [north / r**2, -east / r**2, -1, 0]])


def first(z, u):
    return np.array([*(u[1:] - z[0] * np.array([np.cos(z[1] + 3), np.sin(z[1] + 3)])), 3, 1.5])


def drive(steps=40, seed=0, messy=True):
    """States, measurements, times and inputs. The heading starts near pi, so that it wraps."""
    rng = np.random.default_rng(seed)
    spans = DT * rng.choice([0.4, 1, 1, 1.3, 2.6] if messy else [1], steps)
    inputs = np.column_stack([rng.normal(0.2, 0.2, steps), rng.choice([-25.0, 25.0], (steps, 2))])
    states = [np.array([0, 0, 3, 1.5]) + rng.normal(0, 0.1, 4)]
    for u, dt in zip(inputs[1:], spans[1:], strict=True):
        states.append(f(states[-1], u, dt) + rng.normal(0, [0.05, 0.05, 0.02, 0.1]))
    z = np.array([h(x, u) for x, u in zip(states, inputs, strict=True)]) + rng.normal(0, [0.2, 0.05], (steps, 2))
    z[:, 1], states = wrap(z[:, 1]), np.array(states)
    states[:, 2] = wrap(states[:, 2])
    if messy:
        z[1:][rng.random((steps - 1, 2)) < 0.3] = np.nan
    return states, z, spans.cumsum(), inputs


def robot(task, source=None, model=ROBOT):
    system = read_problem(PROBLEM | {"model": model}).state_space().system(DT)
    parameters = Parameters(*map(torch.tensor, (Q, R, P0, np.array(system.traced_model.constants))))
    return Fitted(source or KALMAN_STEP[task], parameters, system, task)


def dataset_of(fitted, *drives):
    tracks = Tracks.from_arrays((x, z, np.append(DT, np.diff(t)), u) for x, z, t, u in drives)
    return Dataset(fitted.system.facing(tracks), fitted.task, tracks)


class EKF(ExtendedKalmanFilter):
    def __init__(self, z, u):
        super().__init__(4, 2)
        self.x, self.P = first(z, u), P0.copy()

    def predict_x(self, u):
        self.x = f(self.x, *u)

    def move(self, u, dt):
        self.F, self.Q = F_at(self.x, dt), Q * dt / DT
        self.predict((u, dt))

    def measure(self, z, u, R=R):
        seen = ~np.isnan(z)

        def residual(a, b):
            return np.where(np.flatnonzero(seen) == 1, wrap(a - b), a - b)

        if seen.any():
            self.update(
                z[seen], lambda x: H_at(x, u)[seen], lambda x: h(x, u)[seen], R[np.ix_(seen, seen)], residual=residual
            )

    def result(self):
        return np.array([*self.x[:2], wrap(self.x[2]), self.x[3]]), self.P.copy()


def by_filterpy(task, _, measurements, times, inputs):
    """x and P at each row."""
    ekf, rows = EKF(measurements[0], inputs[0]), []
    for t, (z, u) in enumerate(zip(measurements, inputs, strict=True)):
        if t and task == "se":
            ekf.move(u, times[t] - times[t - 1])
        if t:
            ekf.measure(z, u)
        if task == "nsp":
            ekf.move(u, times[t + 1] - times[t] if t + 1 < len(times) else DT)
        rows.append(ekf.result())
    return [np.array(part) for part in zip(*rows, strict=True)]
