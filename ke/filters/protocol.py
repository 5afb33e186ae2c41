"""What happens around a filter's step: the start of a track, missing measurements, uneven time, angles and Jacobians.

This file is in the filter language. It is traced with the model and the filter into the graph that the engines, the
live tracker and the C header run, and it is copied into the NumPy export. A branch that the data does not need is
folded away while tracing.

Shapes: x (n,), P (n, n), z and seen (m,), u and control (k,). The values of z that are not `seen` mean nothing. `u`
goes to the sensor and the filter, and `control` to the motion; they differ only between `update` and `predict`.
`steps` is the time that a step covers in units of the usual dt, or None for exactly one.

Only x is fitted, so a filter's own P may be far from its errors. A calibrated filter gives out a second covariance, C,
which never acts on x. The carry's `memory` holds it, after the filter's own numbers.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Array = np.ndarray
Carry = tuple[Array, Array, Array]  # x, P and the filter's memory
Move = tuple[Array, Array]  # F and Q for some span of time


class Setup:
    """All that stays the same from row to row."""

    task: str  # `se` estimates the state at a row, and `nsp` predicts it at the next
    dt: float  # the time that F and Q cover
    F: Array
    H: Array
    Q: Array
    pinv_H: Array
    position: Array  # the components that are scored
    calibration: Array  # scales each standard deviation of the filter's own P
    # What else C is made of. Without them, the scaled P is given out.
    C_floor: Array | None = None  # the error that neither P nor the corrections show, such as a slow one
    C_reach: Array  # scales each component of the recent corrections
    C_level: Array  # a small squared correction, the mean log of all of them, and the power of their level in C
    C_first: Array
    C_Q: Array  # the process and measurement noise as the data has them
    C_R: Array
    # Where there are angles: the length of a turn, or 0, for each component and channel, and the middle of its range.
    state_periods: Array | None = None
    state_centres: Array
    measurement_periods: Array | None = None

    # The model's functions and their Jacobians. Where one is None, F, H or pinv_H stands for it.
    motion: Any = None  # (x, u, dt)
    motion_jacobian: Any = None
    sensor: Any = None  # (x, u, z), where z may be None
    sensor_jacobian: Any = None
    start: Any = None  # (z, u)
    linear_motion = linear_sensor = True

    filter: Callable  # (F, H, Q, R, x, P, z, memory, extras) -> x, P, memory
    memory_size: int
    asks: tuple[str, ...] = ()  # the extras that the filter takes
    uses: tuple[str, ...] = ()  # those of them that it reads
    fills_in = True  # false for a filter that ignores what z holds in the channels that were not seen
    require: Callable  # (condition, reason); the step fails unless the condition holds


# ---- A track, row by row ----


def first_state(s: Setup, z: Array, u: Array) -> Array:
    return s.pinv_H @ z if s.start is None else s.start(z, u)


def begin(s: Setup, P0: Array, C: Array, z: Array, u: Array) -> Carry:
    """The estimate at a track's first measurement."""
    return first_state(s, z, u), P0, packed(s, np.zeros(s.memory_size), C, np.zeros(P0.size + 2))


def start(s: Setup, P0: Array, C: Array, z: Array, u: Array, control: Array, steps: float | None) -> Carry:
    """A track's first row."""
    x, P, memory = begin(s, P0, C, z, u)
    if s.task == "nsp":
        memory = coasted(s, x, memory, control, steps)
        x, P = coast(s, x, P, control, steps)
    return x, P, memory


def step(
    s: Setup, x: Array, P: Array, memory: Array, z: Array, seen: Array, u: Array, control: Array, steps: Any, R: Array
) -> Carry:
    """Any later row. Without a measurement the state coasts, unless the filter has asked to decide that itself."""
    last, own = x, memory[: s.memory_size]
    if "seen" in s.asks or seen.any():
        x, P, own = (estimate if s.task == "se" else forecast)(s, x, P, own, z, seen, u, control, steps, R)
    else:
        x, P = coast(s, x, P, control, steps)
    if s.C_floor is None:
        return x, P, own
    _, C, recent = unpacked(s, memory)
    if not seen.any():
        return x, P, coasted(s, last, packed(s, own, C, recent), control, steps)
    recent = remembered(s, recent, x - moved(s, last, control, steps))
    return x, P, packed(s, own, error_covariance(s, P, recent), recent)


def given_out(s: Setup, x: Array, P: Array, memory: Array) -> Carry:
    """Angles in their range, and P calibrated. Inside, an angle runs on, so that a filter's memory meets no jump."""
    x, C = given_state(s, x), shown(s, P, memory)
    return x, (C + C.T) / 2, memory


def given_state(s: Setup, x: Array) -> Array:
    require_finite(s, x)
    return x if s.state_periods is None else unwrapped(x, s.state_centres, s.state_periods)


def taken_in(s: Setup, x: Array, P: Array, memory: Array, C: Array) -> Carry:
    """The carry that gives out this C. The filter's own variances change by the same factors."""
    if s.C_floor is None:
        return x, scaled(C, 1 / s.calibration), memory
    own, _, recent = unpacked(s, memory)
    ratios = np.diag(P) / np.diag(shown(s, P, memory))
    return x, scaled(C, np.sqrt(np.where(ratios >= 0, ratios, 1.0))), packed(s, own, C, recent)


def require_finite(s: Setup, x: Array) -> None:
    s.require(np.sum(x * x) < 1e200, "an estimate is not finite")  # the bound keeps squared errors finite too


# ---- The covariance that is given out ----


def remembered(s: Setup, recent: Array, d: Array) -> Array:
    """With one more correction d, which is what a step adds to f(x).

    It holds the mean of d dᵀ over about five steps, which shows a burst. Then come the mean log of the position's |d|²
    over up to fifty, which shows how rough the track is whatever its bursts, and the count of those steps.
    """
    outer, level, count = recent[:-2], recent[-2], np.minimum(recent[-1] + 1, 47)
    size = np.log(np.sum(d[s.position] * d[s.position]) + s.C_level[0]) - s.C_level[1]
    return np.append(outer + (np.outer(d, d).ravel() - outer) / 5, [level + (size - level) / (count + 3), count])


def error_covariance(s: Setup, P: Array, recent: Array) -> Array:
    """C after a measurement."""
    roughness = np.exp(s.C_level[2] * recent[-2])
    rest = roughness * s.C_floor + scaled(recent[:-2].reshape(P.shape), s.C_reach)
    C = roughness * scaled(P + P.T, s.calibration) / 2 + rest
    C = np.where(is_positive_definite(C), C, rest)
    return C + np.diag(np.diag(C)) / 500  # one wild correction must not make two errors seem the same


def coasted(s: Setup, x: Array, memory: Array, control: Array, steps: float | None) -> Array:
    """The memory with C' = F C Fᵀ + Q."""
    if s.C_floor is None:
        return memory
    (own, C, recent), F = unpacked(s, memory), motion_matrix(s, x, control, steps)
    return packed(s, own, F @ C @ F.T + process_noise(s, s.C_Q, steps), recent)


def shown(s: Setup, P: Array, memory: Array) -> Array:
    if s.C_floor is None:
        return scaled(P, s.calibration)
    C = unpacked(s, memory)[1]
    return np.where(C.any(), C, s.C_first)  # the memory is empty until a track starts


def packed(s: Setup, own: Array, C: Array, recent: Array) -> Array:
    return own if s.C_floor is None else np.concatenate([own, C.ravel(), recent])


def unpacked(s: Setup, memory: Array) -> tuple[Array, Array, Array]:
    end = s.memory_size + s.F.size
    return memory[: s.memory_size], memory[s.memory_size : end].reshape(s.F.shape), memory[end:]


def scaled(P: Array, factors: Array) -> Array:
    return P * np.outer(factors, factors)


def is_positive_definite(C: Array) -> Any:
    """Whether every pivot of Gaussian elimination is above zero, and finite."""
    holds = np.trace(C) < 1e300
    for _ in range(len(C) - 1):
        holds = holds & (C[0, 0] > 0)
        C = C[1:, 1:] - np.outer(C[0, 1:], C[0, 1:] / C[0, 0])
    return holds & (C[0, 0] > 0)


# ---- Around the filter ----
#
# The filter computes F x and H x, where the model has f(x) and h(x). So it is given z - h(x) + H x for z, and
# f(x) - F x is added to the x that it returns, which makes the plain Kalman step the extended Kalman filter. A filter
# that calls `sensor` or `motion` itself needs no such help with that half.


def estimate(
    s: Setup, x: Array, P: Array, memory: Array, z: Array, seen: Array, u: Array, control: Array, steps: Any, R: Array
) -> Carry:
    """`se`: from the last posterior to this row's."""
    gap, (F, Q) = filter_span(s, x, control, steps)
    if gap is not None:
        x, P = predicted(gap, x, P)
    prior = linear_prior = F @ x
    offset, unlearnt = None, P
    if not s.linear_motion:
        prior = moved(s, x, control, steps)
        offset = None if "motion" in s.uses else prior - linear_prior
    if not seen.all():
        z, unlearnt = filled_in(s, prior, F @ P @ F.T + Q, z, seen, u, R)
    H, z, own_z = measurement(s, prior, None if offset is None else linear_prior, z, u)
    more = extras(s, prior, offset, z, seen, u, control, steps) if s.asks else None
    x, P, memory = s.filter(F, H, Q, R, x, P, own_z, memory, more)
    if "seen" not in s.asks and not seen.all():
        P = P + unlearnt
    return x if offset is None else x + offset, P, memory


def forecast(
    s: Setup, x: Array, P: Array, memory: Array, z: Array, seen: Array, u: Array, control: Array, steps: Any, R: Array
) -> Carry:
    """`nsp`: from this row's prior to the next one's. The motion is linearized at a Kalman filter's posterior."""
    posterior = x if s.linear_motion else updated(s, x, P, z, seen, u, R)[0]
    gap, (F, Q) = filter_span(s, posterior, control, steps)
    unlearnt = P
    if not seen.all():
        z, unlearnt = filled_in(s, x, P, z, seen, u, R)
    H, z, own_z = measurement(s, x, None, z, u)
    more = extras(s, x, None, z, seen, u, control, steps) if s.asks else None
    x, P, memory = s.filter(F, H, Q, R, x, P, own_z, memory, more)
    if not s.linear_motion and "motion" not in s.uses:
        x = x + (moved(s, posterior, control, steps) - F @ posterior)
    if "seen" not in s.asks and not seen.all():
        P = P + F @ unlearnt @ F.T
    if gap is not None:
        x, P = predicted(gap, x, P)
    return x, P, memory


def filter_span(s: Setup, x: Array, control: Array, steps: float | None) -> tuple[Move | None, Move]:
    """The rows that a log has dropped, which are coasted through, and the move that the filter is given.

    A filter that asks about time or outages is given the entire span.
    """
    if steps is None or s.motion is not None:
        return None, move(s, x, control, steps)
    gap, rest = legs(s, steps)
    if "dt" in s.asks or "seen" in s.asks or "motion" in s.asks:
        return None, joined(gap, rest) if s.task == "se" else joined(rest, gap)
    return gap, rest


def measurement(s: Setup, prior: Array, linear_prior: Array | None, z: Array, u: Array) -> tuple[Array, Array, Array]:
    """H, z with its angles near the expected ones, and z for the filter, whose prior may be the linear one."""
    H = sensor_matrix(s, prior, u, z)
    if s.measurement_periods is not None:
        z = unwrapped(z, expected(s, prior, u, z), s.measurement_periods)
    if "sensor" in s.uses or (s.linear_sensor and linear_prior is None):
        return H, z, z
    return H, z, H @ (prior if linear_prior is None else linear_prior) + (z - expected(s, prior, u, z))


def extras(
    s: Setup, prior: Array, offset: Array | None, z: Array, seen: Array, u: Array, control: Array, steps: Any
) -> dict[str, Any]:
    """What a filter may ask for by name."""

    def sensor(x: Array, u: Array = u) -> Array:
        return unwrapped(observed(s, x if offset is None else x + offset, u), z, s.measurement_periods)

    return {
        "u": u,
        "dt": np.float64(duration(s, steps)),
        "seen": seen,
        "motion": lambda x, u=control: moved(s, x, u, steps),
        "sensor": sensor,
        "h_fun": lambda x, z: sensor_matrix(s, prior, u, z),
    }


def filled_in(s: Setup, x: Array, P: Array, z: Array, seen: Array, u: Array, R: Array) -> tuple[Array, Array]:
    """z with each missing channel at its expected value, given the others, and what those would wrongly take off P.

    A Kalman update with this z, and that matrix added to P, equals the update with the seen channels alone.
    """
    guess = observed(s, x, u)
    z = np.where(seen, z, guess)
    if not s.fills_in:
        return z, P
    H, guess = sensor_matrix(s, x, u, z), expected(s, x, u, z)
    C = P @ H.T
    S, both = H @ C + R, np.outer(seen, seen)
    if not seen.any():
        return guess, C @ np.linalg.solve(S, C.T)
    weights = np.where(both, np.linalg.inv(np.where(both, S, np.eye(len(z)))), 0.0)
    innovation = wrapped(np.where(seen, z, guess) - guess, s.measurement_periods)
    return np.where(seen, z, guess + S @ (weights @ innovation)), C @ (np.linalg.inv(S) - weights) @ C.T


# ---- The plain halves of a step ----


def coast(s: Setup, x: Array, P: Array, control: Array, steps: float | None) -> tuple[Array, Array]:
    """x' = f(x), P' = F P Fᵀ + Q."""
    F, Q = move(s, x, control, steps)
    return F @ x if s.linear_motion else moved(s, x, control, steps), F @ P @ F.T + Q


def correct(s: Setup, x: Array, P: Array, memory: Array, z: Array, seen: Array, u: Array, R: Array) -> Carry:
    """A Kalman update. C follows its gain."""
    x, P, K, H = updated(s, x, P, z, seen, u, R)
    if s.C_floor is None:
        return x, P, memory
    own, C, recent = unpacked(s, memory)
    return x, P, packed(s, own, joseph(C, K * seen, H, s.C_R), recent)


def updated(s: Setup, x: Array, P: Array, z: Array, seen: Array, u: Array, R: Array) -> tuple[Array, ...]:
    """x' = x + K (z - h(x)), P', K = P Hᵀ (H P Hᵀ + R)⁻¹ and H."""
    at, unlearnt = z, np.zeros(P.shape)
    if not seen.all():
        at = np.where(seen, z, observed(s, x, u))
        z, unlearnt = filled_in(s, x, P, z, seen, u, R)
    H = sensor_matrix(s, x, u, at)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return x + K @ wrapped(z - expected(s, x, u, at), s.measurement_periods), joseph(P, K, H, R) + unlearnt, K, H


def joseph(P: Array, K: Array, H: Array, R: Array) -> Array:
    """The covariance after an update with any gain."""
    A = np.eye(len(P)) - K @ H
    return A @ P @ A.T + K @ R @ K.T


def pushed_back(s: Setup, x: Array, P: Array, memory: Array, push: Array, control: Array, steps: float | None) -> Carry:
    """The x whose prediction lies further by `push`. It fails where that is not known exactly."""
    earlier = x + np.linalg.solve(motion_matrix(s, x, control, steps), push)
    if not s.linear_motion:
        same = motion_matrix(s, earlier, control, steps) == motion_matrix(s, x, control, steps)
        s.require(same.all(), "the motion is not linear in x")
    return earlier, P, memory


# ---- The sensor ----


def observed(s: Setup, x: Array, u: Array) -> Array:
    """h(x)."""
    return expected(s, x, u, None)


def expected(s: Setup, x: Array, u: Array, z: Array | None) -> Array:
    """h(x), from a sensor that may take its geometry from the measurement."""
    return s.H @ x if s.sensor is None else s.sensor(x, u, z)


def sensor_matrix(s: Setup, x: Array, u: Array, z: Array) -> Array:
    return s.H if s.sensor is None else s.sensor_jacobian(x, u, z)


# ---- Motion over any span of time ----


def duration(s: Setup, steps: float | None) -> float:
    return s.dt if steps is None else steps * s.dt


def moved(s: Setup, x: Array, control: Array, steps: float | None) -> Array:
    """f(x)."""
    if s.motion is None:
        return motion_matrix(s, x, control, steps) @ x
    return unwrapped(s.motion(x, control, duration(s, steps)), x, s.state_periods)


def motion_matrix(s: Setup, x: Array, control: Array, steps: float | None) -> Array:
    if s.motion is not None:
        return s.motion_jacobian(x, control, duration(s, steps))
    return s.F if steps is None else transition(s.F, steps)


def move(s: Setup, x: Array, control: Array, steps: float | None) -> Move:
    if steps is None or s.motion is not None:
        return motion_matrix(s, x, control, steps), process_noise(s, s.Q, steps)
    return joined(*legs(s, steps))


def predicted(move: Move, x: Array, P: Array) -> tuple[Array, Array]:
    F, Q = move
    return F @ x, F @ P @ F.T + Q


def joined(first: Move, second: Move) -> Move:
    return predicted(second, *first)


def legs(s: Setup, steps: float) -> tuple[Move, Move]:
    """The full steps without a row that a span holds, and the rest, which is less than one and a half."""
    count = np.maximum(np.floor(steps - 0.5), 0.0)
    # The noise of that many predictions is a polynomial in the count, summed here by finite differences.
    N, Q, difference, weight = s.F - np.eye(len(s.F)), np.zeros(s.F.shape), s.Q, 1.0
    for k in range(2 * len(couplings(s.F)) + 1):
        weight = weight * (count - k) / (k + 1)
        Q = Q + weight * difference
        difference = N @ difference @ s.F.T + difference @ N.T
    return (transition(s.F, count), Q), (transition(s.F, steps - count), process_noise(s, s.Q, steps - count))


def process_noise(s: Setup, Q: Array, steps: float | None) -> Array:
    return Q if steps is None else scaled(Q, noise_scale(s, steps))


def noise_scale(s: Setup, steps: float) -> Array:
    """As if white noise drove the highest derivative that F shows, or else each component by itself."""
    scale = np.sqrt(steps) * np.ones(len(s.F))
    for power in couplings(s.F) if s.motion is None else []:
        scale = np.where(power.any(axis=1), scale * steps, scale)
    return scale


def couplings(F: Array) -> list[Array]:
    """The powers of F - I that are not zero. In a kinematic model there is one for each derivative."""
    powers, power = [], F - np.eye(len(F))
    for _ in range(len(F)):
        if power.any():
            powers.append(power)
            power = power @ powers[0]
    return powers


def transition(F: Array, steps: float) -> Array:
    """F to any power, by the binomial series."""
    total, weight = np.eye(len(F)), 1.0
    for k, power in enumerate(couplings(F)):
        weight = weight * (steps - k) / (k + 1)
        total = np.where(power != 0, total + weight * power, total)
    return total


# ---- Angles ----


def wrapped(difference: Array, periods: Array | None) -> Array:
    """With each angle at most half a turn from zero."""
    return difference if periods is None else difference - full_turns(difference, periods)


def unwrapped(values: Array, near: Array, periods: Array | None) -> Array:
    """With each angle at most half a turn from its place in `near`."""
    return values if periods is None else values - full_turns(values - near, periods)


def full_turns(difference: Array, periods: Array) -> Array:
    return np.where(periods > 0, periods * np.floor(difference / np.where(periods > 0, periods, 1.0) + 0.5), 0.0)
