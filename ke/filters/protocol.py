"""What happens around a filter's step when time is uneven or a measurement is incomplete.

This file is in the filter language. It is traced together with a filter for the engines and the C export, and copied
into the NumPy export, so all of them mean the same. `steps` is a span of time in units of the step that F covers.
"""

from collections.abc import Callable

import numpy as np

Array = np.ndarray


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


def process_noise(F: Array, Q: Array, steps: float) -> Array:
    """Q for about one step, scaled as if white noise drove the highest derivative."""
    scale = np.sqrt(steps) * np.ones(len(F))
    for power in couplings(F):
        scale = np.where(power.any(axis=1), scale * steps, scale)
    return Q * np.outer(scale, scale)


def skipped(steps: float) -> float:
    """The whole steps without a measurement that a span holds. Less than one and a half is left."""
    return np.maximum(np.floor(steps - 0.5), 0.0)


def skip(F: Array, Q: Array, x: Array, P: Array, count: float) -> tuple[Array, Array]:
    """That many predictions at once. Their noise is a polynomial in the count, summed here by finite differences."""
    moved, N = transition(F, count), F - np.eye(len(F))
    P, difference, weight = moved @ P @ moved.T, Q, 1.0
    for k in range(2 * len(couplings(F)) + 1):
        weight = weight * (count - k) / (k + 1)
        P = P + weight * difference
        difference = N @ difference @ F.T + difference @ N.T
    return moved @ x, P


def coast(F: Array, Q: Array, x: Array, P: Array, steps: float | None) -> tuple[Array, Array]:
    """A prediction without a measurement. None is exactly one step."""
    if steps is not None:
        count = skipped(steps)
        x, P = skip(F, Q, x, P, count)
        F, Q = transition(F, steps - count), process_noise(F, Q, steps - count)
    return F @ x, F @ P @ F.T + Q


def complete(H: Array, R: Array, x: Array, P: Array, z: Array) -> tuple[Array, Array]:
    """The measurement with its missing channels at their expected values, and the certainty that these would feign.

    A Kalman update with this measurement, and that matrix added to P, equals the update with the known channels alone.
    """
    seen, expected, C = ~np.isnan(z), H @ x, P @ H.T
    S, both = H @ C + R, np.outer(seen, seen)
    weights = np.where(both, np.linalg.inv(np.where(both, S, np.eye(len(z)))), 0.0)
    guess = expected + S @ (weights @ (np.where(seen, z, expected) - expected))
    return np.where(seen, z, guess), C @ (np.linalg.inv(S) - weights) @ C.T


def advance(
    step: Callable,
    sensor: Callable,
    model: tuple[Array, Array, Array, Array],
    state: tuple[Array, Array, Array],
    z: Array,
    steps: float | None,
    predicts: bool,
    partial: bool,
) -> tuple[Array, Array, Array]:
    """One measurement. `step(F, Q, x, P, z, memory)` is the filter, and `sensor(z)` gives H at a complete measurement."""
    (F, H, Q, R), (x, P, memory) = model, state
    own_F, own_Q, feigned = F, Q, np.zeros(P.shape)
    if steps is not None:
        count = skipped(steps)
        own_F, own_Q = transition(F, steps - count), process_noise(F, Q, steps - count)
        if not predicts:
            x, P = skip(F, Q, x, P, count)
    if partial and np.isnan(z).any():
        prior_x, prior_P = (x, P) if predicts else coast(own_F, own_Q, x, P, None)
        z, feigned = complete(sensor(np.where(np.isnan(z), H @ prior_x, z)), R, prior_x, prior_P, z)
        feigned = own_F @ feigned @ own_F.T if predicts else feigned
    x, P, memory = step(own_F, own_Q, x.copy(), P.copy(), z.copy(), memory.copy())
    if partial:
        P = P + feigned
    if steps is not None and predicts:
        x, P = skip(F, Q, x, P, count)
    return x, P, memory
