"""The paths of aircraft: straight legs and turns, one step a second.

A state is position then velocity. `straight` and `turn` return the states that follow the one they are given.
"""

import math

import numpy as np

TOP_SPEED = 150.0
STEEPEST_CLIMB = math.radians(30)


def first_state(rng: np.random.Generator) -> np.ndarray:
    position = rng.uniform(-1, 1, 3) * (4000, 4000, 400)
    speed, heading, climb = abs(rng.normal(70, 15)), rng.uniform(0, math.tau), rng.normal(0, math.radians(6))
    direction = math.cos(climb) * math.cos(heading), math.cos(climb) * math.sin(heading), math.sin(climb)
    return np.concatenate([position, speed * np.array(direction)])


def leg_steps(rng: np.random.Generator, mean: float, deviation: float) -> int:
    """The steps in a leg of log-normal duration. The duration counts the state that the leg starts from."""
    variance = math.log1p((deviation / mean) ** 2)
    return max(5, math.ceil(rng.lognormal(math.log(mean) - variance / 2, math.sqrt(variance)))) - 1


def straight(state: np.ndarray, steps: int, acceleration: float = 0.0) -> np.ndarray:
    speed = math.hypot(*state[3:])
    speeds = np.minimum(speed + acceleration * np.arange(steps + 1), max(speed, TOP_SPEED))
    distances = np.cumsum(speeds[:-1] + speeds[1:]) / 2
    direction = state[3:] / speed
    return np.hstack([state[:3] + distances[:, None] * direction, speeds[1:, None] * direction])


def turn(state: np.ndarray, angle: float, acceleration: float, vertical: bool) -> np.ndarray:
    """A circular arc at a given centripetal acceleration, for the fewest steps that cover `angle` (radians)."""
    vx, vy, vz = velocity = state[3:]
    level_speed = math.hypot(vx, vy)
    # The velocity's part `forward` rotates towards `sideways`, which is as long and at right angles to it.
    if vertical:
        climb = math.atan2(vz, level_speed)
        angle = min(max(climb + angle, -STEEPEST_CLIMB), STEEPEST_CLIMB) - climb
        forward, sideways = velocity, np.array([-vz * vx / level_speed, -vz * vy / level_speed, level_speed])
    else:
        forward, sideways = np.array([vx, vy, 0.0]), np.array([-vy, vx, 0.0])
    rate = math.copysign(acceleration / math.hypot(*forward), angle)
    times = np.arange(1, max(1, math.ceil(angle / rate)) + 1)[:, None]
    cos, sin, steady = np.cos(rate * times), np.sin(rate * times), velocity - forward
    positions = state[:3] + (sin * forward + (1 - cos) * sideways) / rate + times * steady
    return np.hstack([positions, cos * forward + sin * sideways + steady])


def free_flight(rng: np.random.Generator, start: np.ndarray) -> np.ndarray:
    """One to three turns with a straight leg before and after each. The result begins with `start`."""
    parts = [start[None], _random_leg(rng, start, cruise_deviation=2)]
    for _ in range(rng.integers(1, 4)):
        parts.append(_random_turn(rng, parts[-1][-1]))
        parts.append(_random_leg(rng, parts[-1][-1], cruise_deviation=10))
    return np.concatenate(parts)


def _random_leg(rng: np.random.Generator, state: np.ndarray, cruise_deviation: float) -> np.ndarray:
    if rng.random() < 0.5:
        return straight(state, leg_steps(rng, 10, 2), rng.uniform(16, 32))
    return straight(state, leg_steps(rng, 10, cruise_deviation))


def _random_turn(rng: np.random.Generator, state: np.ndarray) -> np.ndarray:
    side = 1 if rng.random() < 0.5 else -1
    angle, acceleration = side * math.radians(rng.uniform(45, 270)), rng.uniform(16, 32)
    if rng.random() < 0.7:
        return turn(state, angle, acceleration, vertical=False)
    return turn(state, angle / 10, acceleration / 5, vertical=True)
