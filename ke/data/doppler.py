"""Aircraft seen by a Doppler radar at the origin."""

import math
from typing import Literal

import numpy as np

from ke.data import flight
from ke.data.simulated import Simulated
from ke.errors import InputError
from ke.filters.system import System

Scenario = Literal["toy", "close", "const_v", "const_a", "free"]

LAYOUT = (
    "The state is an aircraft's position and velocity in 3D, [x, y, z, vx, vy, vz], one step a second. A radar at the "
    "origin reads [x, y, z, radial speed], so the last row of H is the line of sight and changes every step."
)
CARTESIAN_SENSOR = "Noise is Gaussian, with deviation 100 on each axis of the position and 5 in radial speed."
SPHERICAL_SENSOR = (
    "Noise is Gaussian in the radar's own coordinates, with deviation 10 in range, 1 degree in azimuth, 3 degrees in "
    "elevation and 5 in radial speed; the position is then converted to Cartesian."
)
MOTION = {
    "toy": "Targets pass close to the radar at constant velocity, in any direction, at speeds near 130.",
    "close": "Targets pass close to the radar at constant velocity, almost level, at speeds near 70.",
    "const_v": "Targets are thousands of units away and keep a constant velocity, almost level, at speeds near 70.",
    "const_a": (
        "Targets are thousands of units away and fly straight, almost level, starting at speeds near 70. Half of them "
        "accelerate along their path until they reach 150."
    ),
    "free": (
        "Targets are thousands of units away and start at speeds near 70. They alternate straight legs, on which they "
        "may accelerate up to 150, with sharp horizontal or gentle vertical turns at constant speed."
    ),
}


class Doppler(Simulated):
    """Simulated aircraft, whose position and radial speed a radar measures.

    Args:
        scenario: How targets move, from a straight line with Cartesian noise (toy) to legs and turns (free).
        path: An .npz file of saved tracks, or a folder with doppler_<scenario>.npz, to read instead of simulating.
        train_tracks: Tracks to fit on. With a path, taken from the file's first 1200.
        validation_tracks: Tracks to choose on. With a path, taken from the file's next 300.
        test_tracks: Tracks to report on. With a path, taken from the rest.
        seed: Seeds the simulator. Saved tracks do not depend on it.
    """

    system = System.constant_velocity(3, doppler=True)

    def __init__(
        self,
        scenario: Scenario,
        path: str | None = None,
        train_tracks: int = 1200,
        validation_tracks: int = 300,
        test_tracks: int = 1000,
        seed: int = 0,
    ) -> None:
        super().__init__(path, train_tracks, validation_tracks, test_tracks, seed)
        if scenario not in MOTION:
            raise InputError(f"There is no Doppler scenario {scenario!r}. Choose from {', '.join(MOTION)}.")
        self.save_hyperparameters(logger=False)
        self.scenario = scenario
        self.name = f"doppler_{scenario}"
        self.description = f"{LAYOUT} {CARTESIAN_SENSOR if scenario == 'toy' else SPHERICAL_SENSOR} {MOTION[scenario]}"

    def simulate(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        states = self._fly(rng)
        positions, velocities = states[:, :3], states[:, 3:]
        radial_speeds = (positions * velocities).sum(axis=1) / np.linalg.norm(positions, axis=1)
        seen = rng.normal(positions, 100) if self.scenario == "toy" else _with_spherical_noise(rng, positions)
        return states, np.column_stack([seen, rng.normal(radial_speeds, 5)])

    def _fly(self, rng: np.random.Generator) -> np.ndarray:
        start = flight.first_state(rng)
        if self.scenario == "free":
            return flight.free_flight(rng, start)
        if self.scenario == "toy":
            start[3:] = rng.normal(0, 80, 3)
        acceleration = rng.uniform(8, 16) if self.scenario == "const_a" and rng.random() < 0.5 else 0.0
        states = np.vstack([start, flight.straight(start, flight.leg_steps(rng, 30, 8), acceleration)])
        if self.scenario in ("toy", "close"):
            states[:, :3] += rng.normal(0, 200, 3) - states[:, :3].mean(axis=0)
        return states


def _with_spherical_noise(rng: np.random.Generator, positions: np.ndarray) -> np.ndarray:
    x, y, z = positions.T
    noise = rng.standard_normal((3, len(positions)))
    distance = np.linalg.norm(positions, axis=1) + 10 * noise[0]
    azimuth = np.arctan2(y, x) + math.radians(1) * noise[1]
    elevation = np.arctan2(z, np.hypot(x, y)) + math.radians(3) * noise[2]
    level = distance * np.cos(elevation)
    return np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), distance * np.sin(elevation)])
