"""Helpers that a filter may import, as in `from ke.structures import Bank, Mode`.

This file is in the filter language. It is traced with the filter, and the NumPy export copies what the filter imports.
Stored filters depend on it, so what a helper computes never changes.

A block, such as `velocity`, is a slice of the state or of the measurement.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def fixed(value: float) -> float:
    """The floats inside this call are not fitted."""
    return value


def stretch(v: np.ndarray, along: float, across: float) -> np.ndarray:
    """The matrix that scales by one factor along v, and by another across it."""
    return across * np.eye(len(v)) + (along - across) * np.outer(v, v) / (v @ v + 1e-12)


def transformed(C: np.ndarray, A: np.ndarray | float, *blocks: slice | int) -> np.ndarray:
    """The covariance C after A has acted on each of the blocks."""
    M = np.eye(len(C))
    for block in blocks:
        M[block, block] = A
    return M @ C @ M.T


def sideways(v: np.ndarray) -> np.ndarray:
    """How v moves as it turns, for each radian. A turn is from its first axis towards its second."""
    return np.concatenate([[-v[1], v[0]], np.zeros(len(v) - 2)])


def polar(R: np.ndarray, block: slice, position: np.ndarray, radial: float, *angles: float) -> np.ndarray:
    """R with the noise of a sensor at the origin in that block: deviations in range, in azimuth and in elevation."""
    side = sideways(position)
    side = side / np.sqrt(side @ side + 1e-12)
    noise = radial**2 * np.eye(len(position)) + angles[0] ** 2 * (position @ position) * np.outer(side, side)
    if len(angles) > 1:
        up = np.cross(position, side)
        noise = noise + angles[1] ** 2 * np.outer(up, up)
    R = R.copy()
    R[block, :] = R[:, block] = 0
    R[block, block] = noise
    return R


def delayed(H: np.ndarray, delay: float, position: slice, velocity: slice) -> np.ndarray:
    """H for a sensor that reads where the target was that much time ago."""
    H = H.copy()
    H[:, velocity] -= delay * H[:, position]
    return H


def jacobian(function: Callable, x: np.ndarray) -> np.ndarray:
    """By central differences, so that `sensor` or `motion` can be linearized at any x."""
    columns = []
    for i in range(len(x)):
        above, below, step = x.copy(), x.copy(), 1e-4 * np.sqrt(1 + abs(x[i]))
        above[i], below[i] = x[i] + step, x[i] - step
        columns.append((function(above) - function(below)) / (2 * step))
    return np.stack(columns, axis=1)


def fused(
    x: np.ndarray, P: np.ndarray, block: slice, value: np.ndarray | float, deviation: float
) -> tuple[np.ndarray, np.ndarray]:
    """x and P after a reading of one block of x, such as a velocity from odometry."""
    S = P[block, block] + deviation**2 * np.eye(len(x[block]))
    K, A = np.linalg.solve(S, P[block, :]).T, np.eye(len(x))
    A[:, block] -= K
    return x + K @ (value - x[block]), A @ P @ A.T + deviation**2 * K @ K.T


def turning(F: np.ndarray, angle: float, velocity: slice) -> np.ndarray:
    """F with the velocity turned by that angle: half before the move, and half after."""
    M, cos, sin = np.eye(len(F)), np.cos(angle / 2), np.sin(angle / 2)
    M[velocity, velocity][:2, :2] = [[cos, -sin], [sin, cos]]
    return M @ F @ M


def speeding(F: np.ndarray, growth: float, velocity: slice) -> np.ndarray:
    """F with the velocity scaled by exp(growth): half before the move, and half after."""
    scales = np.ones(len(F))
    scales[velocity] = np.exp(growth / 2)
    return np.diag(scales) @ F @ np.diag(scales)


class Mode:
    """One way to move, x' = F x with the noise Q, during which R is `noise` times as large.

    It lasts for 1 + `lasts` rows on average. Then the next is drawn from all modes by their `odds`. A track's first
    mode is drawn by `first`.
    """

    def __init__(
        self, F: np.ndarray, Q: np.ndarray, lasts: float = 10, odds: float = 1, first: float = 1, noise: float = 1
    ) -> None:
        self.F, self.Q, self.lasts, self.odds, self.first, self.noise = F, Q, lasts, odds, first, noise


class State:
    """Extra components e, such as a bias. They wander about zero with that variance, and forget over `lasts` rows.

    The next x gains `moves @ e`, and the measurement `shifts @ e`. For a single component these may be vectors.
    """

    def __init__(
        self,
        variance: np.ndarray | float,
        lasts: float,
        moves: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
    ) -> None:
        self.variance, self.decay = np.atleast_2d(variance), lasts / (1 + lasts)
        self.moves, self.shifts = moves, shifts


class Bank:
    """Interacting multiple models: a Kalman filter for each Mode among the parts, on x and every State among them.

    It keeps them in `memory`, relative to x, so the filter may move x as it likes. It starts afresh from P whenever
    that is not the P that it last gave out, as on a track's first step.
    """

    def __init__(self, P: np.ndarray, memory: np.ndarray, parts: list) -> None:
        self.modes, n = [part for part in parts if isinstance(part, Mode)], len(P)
        self.n, self.states, size = n, [], n
        for state in [part for part in parts if isinstance(part, State)]:
            self.states.append((state, slice(size, size + len(state.variance))))
            size += len(state.variance)
        # A covariance is kept as its lower triangle, which halves the work and keeps it symmetric.
        self.rows, self.columns = np.tril_indices(size)
        self.square = np.zeros((size, size), dtype=int)
        self.square[self.rows, self.columns] = self.square[self.columns, self.rows] = np.arange(len(self.rows))
        width, joint = 1 + size + len(self.rows), np.zeros((size, size))
        joint[:n, :n] = P
        for state, block in self.states:
            joint[block, block] = state.variance
        fresh = np.zeros((len(self.modes), width))
        fresh[:, 0] = [mode.first for mode in self.modes]
        fresh[:, 0], fresh[:, 1 + size :] = fresh[:, 0] / fresh[:, 0].sum(), joint[self.rows, self.columns]
        self.memory = memory[: 1 + fresh.size]
        stored, goes_on = self.memory[1:].reshape(fresh.shape), abs(self.memory[0] / np.trace(P) - 1) < 1e-12
        table = np.where(goes_on, stored, fresh)
        self.weights, self.offsets, self.covariances = table[:, 0], table[:, 1 : 1 + size], table[:, 1 + size :]

    def predict(self, x: np.ndarray, push: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The next x and P. `push` is added in every mode, as a control input is."""
        if len(self.modes) > 1:
            self.mix()
        n, size = self.n, len(self.square)
        F, Q = np.zeros((len(self.modes), size, size)), np.zeros((len(self.modes), size, size))
        F[:, :n, :n], Q[:, :n, :n] = [mode.F for mode in self.modes], [mode.Q for mode in self.modes]
        for state, block in self.states:
            F[:, block, block] = np.diag(np.full(len(state.variance), state.decay))
            Q[:, block, block] = (1 - state.decay**2) * state.variance
            if state.moves is not None:
                F[:, :n, block] = state.moves.reshape(n, -1)
        means = (F @ (self.offsets + np.append(x, np.zeros(size - n)))[:, :, None])[:, :, 0]
        spread = F @ self.covariances[:, self.square] @ F.transpose(0, 2, 1)
        self.offsets, self.covariances = means, spread[:, self.rows, self.columns] + Q[:, self.rows, self.columns]
        return self.merged(np.zeros(n) if push is None else push)

    def update(
        self, x: np.ndarray, y: np.ndarray, H: np.ndarray, R: np.ndarray, seen: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """x and P after the innovation y = z - H x, of which only the channels that were `seen` count."""
        m, size = len(y), len(self.square)
        seen, sensor = np.ones(m, dtype=bool) if seen is None else seen, np.zeros((m, size))
        sensor[:, : self.n] = H
        for state, block in self.states:
            if state.shifts is not None:
                sensor[:, block] = state.shifts.reshape(m, -1)
        HP = sensor @ self.covariances[:, self.square]
        S = HP @ sensor.T + np.array([mode.noise * R for mode in self.modes])
        # Gaussian elimination of [S, H P, y] makes the channels independent. A missing one gets no weight.
        rest, rows, precisions = np.concatenate([S, HP, (y - self.offsets @ sensor.T)[:, :, None]], axis=2), [], []
        for channel in range(m):
            rows.append(rest[:, 0, m - channel :])
            precisions.append(np.where(seen[channel], 1 / rest[:, 0, 0], 0))
            rest = (
                rest[:, 1:, 1:] - (rest[:, 0, 1 : m - channel] * precisions[-1][:, None])[:, :, None] * rest[:, :1, 1:]
            )
        W, precision = np.stack(rows, axis=1), np.stack(precisions, axis=1)
        products = (W * precision[:, :, None]).transpose(0, 2, 1) @ W  # holds K S Kᵀ, K y and the NIS
        self.offsets = self.offsets + products[:, :size, size]
        self.covariances = self.covariances - products[:, self.rows, self.columns]
        if len(self.modes) > 1:
            nis, volumes = products[:, size, size], np.where(seen, precision, 1).prod(axis=1)
            weights = self.weights * np.sqrt(volumes / volumes[0]) * np.exp((nis.min() - nis) / 2)
            self.weights = weights / weights.sum()
        return self.merged(x)

    def mix(self) -> None:
        """Whatever leaves a mode goes into one pool, so the work grows with the number of modes and not its square."""
        leaving = self.weights / (1 + np.array([mode.lasts for mode in self.modes]))
        odds, shares = np.array([mode.odds for mode in self.modes]) + 1e-100, leaving / leaving.sum()
        entering = leaving.sum() * odds / odds.sum()
        away = shares @ self.offsets - self.offsets
        apart = away[:, self.rows] * away[:, self.columns]
        widened = self.covariances + apart
        self.weights = self.weights - leaving + entering
        new = (entering / self.weights)[:, None]
        self.offsets = self.offsets + new * away
        self.covariances = self.covariances + new * (shares @ widened - self.covariances + (1 - new) * apart)

    def merged(self, origin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the covariance of the mixture, whose offsets count from that origin. It is stored too."""
        n, weights = self.n, self.weights if len(self.modes) > 1 else np.ones(1)
        mean = weights @ self.offsets[:, :n]
        away = self.offsets[:, :n] - mean if len(self.modes) > 1 else np.zeros((1, n))
        self.offsets = np.concatenate([away, self.offsets[:, n:]], axis=1)
        own = n * (n + 1) // 2
        spread = self.covariances[:, :own] + away[:, self.rows[:own]] * away[:, self.columns[:own]]
        P = (weights @ spread)[self.square[:n, :n]]
        self.memory[0] = np.trace(P)
        self.memory[1:] = np.concatenate([weights[:, None], self.offsets, self.covariances], axis=1).ravel()
        return origin + mean, P
