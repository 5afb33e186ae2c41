"""What a row costs. No other function is given the truth, or a later row.

Like the protocol, this file is in the filter language and is traced with it. No export holds it.
"""

import numpy as np

from ke.filters.protocol import (
    Array,
    Setup,
    coast,
    expected,
    is_positive_definite,
    require_finite,
    sensor_matrix,
    wrapped,
)


class Scored(Setup):
    """With what the likelihood needs of the `System`."""

    scores_truth: bool
    timed: bool
    partial: bool
    horizon: int
    resolution: Array


def loss(s: Scored, x: Array, target: Array, scored: Array) -> Array:
    """The squared error of a row that is scored."""
    require_finite(s, x)
    periods = None if s.state_periods is None else s.state_periods[s.position]
    error = np.where(scored, wrapped(x[s.position] - target, periods), 0.0)
    return np.sum(error * error)


# ---- Where truth is lacking ----


def innovation(s: Scored, x: Array, P: Array, R: Array, ahead: Array) -> tuple[Array, Array]:
    """y and S of the next measurement. A channel that is not seen has 0 and 1.

    `ahead` has a row for that measurement, and one for a later: z, seen, u, and the steps from the carry's time.
    """
    if s.task == "se":
        x, P = coast(s, x, P, ahead[0, 2 * len(R) : -1], ahead[0, -1] if s.timed else None)
    return residual(s, x, P, R, ahead[0])


def residual(s: Scored, x: Array, P: Array, R: Array, row: Array) -> tuple[Array, Array]:
    z, seen, u = row[: len(R)], (row[len(R) : 2 * len(R)] > 0) | (not s.partial), row[2 * len(R) : -1]
    H, y = sensor_matrix(s, x, u, z), wrapped(z - expected(s, x, u, z), s.measurement_periods)
    S = H @ P @ H.T + R + np.diag(s.resolution)
    return np.where(seen, y, 0.0), np.where(np.outer(seen, seen), S, np.eye(len(y)))


def surprise(s: Scored, x: Array, P: Array, R: Array, ahead: Array, target: Array, weights: Array) -> Array:
    """The log of the score. The weights are those of the next measurement, of the later one, and of the truth."""
    require_finite(s, x)
    counts = np.sum(ahead[:, len(R) : 2 * len(R)], axis=1)
    total = student(s, *innovation(s, x, P, R, ahead), counts[0], weights[0])
    if s.horizon > 1:
        later = coast(s, x, P, ahead[1, 2 * len(R) : -1], ahead[1, -1])
        total = total + student(s, *residual(s, *later, R, ahead[1]), counts[1], weights[1])
    if s.scores_truth:
        error = wrapped(x[s.position] - target, None if s.state_periods is None else s.state_periods[s.position])
        total = total + student(s, error, P[s.position][:, s.position], len(error), weights[2])
    return total


def student(s: Scored, y: Array, S: Array, count: float | Array, weight: Array) -> Array:
    """The negative log likelihood for each of `count` channels, up to a constant, with four degrees of freedom.

    The scale is 3/4 of S, so on Gaussian errors the best S is about their covariance, and e to this their deviation.
    """
    S, count = np.where(weight > 0, (S + S.T) / 2, np.eye(len(y))), np.maximum(count, 1)
    s.require(is_positive_definite(S), "its P is not positive definite")
    squares = y @ np.linalg.solve(S, y)
    return weight * (((4 + count) * np.log(1 + squares / 3) + np.log(np.linalg.det(S))) / (2 * count) - 0.6)
