"""A vehicle in the plane, located by range and bearing from the origin."""

import cmath
import math

import numpy as np

from ke.data.simulated import Simulated
from ke.filters.system import System


class Lidar(Simulated):
    """Simulated drives. The measurement is a position, with noise in range and bearing.

    Args:
        path: An .npz file of saved tracks, or a folder with lidar.npz, to read instead of simulating.
        train_tracks: Tracks to fit on. With a path, taken from the file's first 1200.
        validation_tracks: Tracks to choose on. With a path, taken from the file's next 300.
        test_tracks: Tracks to report on. With a path, taken from the rest.
        seed: Seeds the simulator. Saved tracks do not depend on it.
    """

    name = "lidar"
    system = System.constant_velocity(2)
    description = (
        "The state is a vehicle's position and velocity in the plane, [x, y, vx, vy], one step a second. The "
        "measurement is [x, y], converted from a range and a bearing taken at the origin, whose Gaussian noise has "
        "deviation 1 in range and 0.8 degrees in bearing. Vehicles are hundreds to thousands of units away, at speeds "
        "near 70. They hold a small acceleration along their path and a larger one across it for a few steps, then "
        "change both."
    )

    def __init__(
        self,
        path: str | None = None,
        train_tracks: int = 1200,
        validation_tracks: int = 300,
        test_tracks: int = 500,
        seed: int = 0,
    ) -> None:
        super().__init__(path, train_tracks, validation_tracks, test_tracks, seed)
        self.save_hyperparameters(logger=False)

    def simulate(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        # Points of the plane are complex numbers, so a rotation is a product.
        position = complex(*rng.uniform(-600, 600, 2))
        velocity = cmath.rect(rng.uniform(30, 90), rng.uniform(0, math.tau))
        path = [(position, velocity)]
        for steps in rng.integers(5, 9, size=rng.integers(4, 7)):
            along_and_across = complex(rng.normal(0, 2), rng.uniform(-15, 15))
            for _ in range(steps):
                acceleration = along_and_across * velocity / abs(velocity)
                position += velocity + acceleration / 2
                velocity += acceleration
                path.append((position, velocity))
        states = np.array(path)
        ranges = rng.normal(np.abs(states[:, :1]), 1)
        bearings = rng.normal(np.angle(states[:, :1]), math.radians(0.8))
        return states.view(np.float64), (ranges * np.exp(1j * bearings)).view(np.float64)
