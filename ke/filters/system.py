"""What a filter is told about a problem: how the state moves and how it is read."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from ke.filters.protocol import couplings, transition
from ke.filters.tracks import Tracks

Task = Literal["se", "nsp"]
Matrix = tuple[tuple[float, ...], ...]


def as_matrix(array: np.ndarray) -> Matrix:
    return tuple(tuple(row) for row in np.asarray(array, dtype=float).tolist())


@dataclass(frozen=True)
class System:
    """The model x' = F x, z = H x. Plain values only, so that a checkpoint can hold it."""

    F: Matrix
    H: Matrix
    position: tuple[int, ...]  # the components of the state that are scored
    doppler: bool = False  # H[3, 3:6] is the line of sight to the first three components, so it changes every step
    dt: float = field(default=1.0, compare=False)  # the time that F covers, in the unit of `Tracks.dt`
    floating: tuple[int, ...] = field(default=(), compare=False)  # components whose origin a filter must not depend on
    # What the data needs of a filter's graph. Each makes it slower, so they are only on where `facing` finds cause.
    timed: bool = field(default=False, compare=False)  # F and Q follow each row's dt
    partial: bool = field(default=False, compare=False)  # a measurement that lacks some channels is used, not dropped

    @classmethod
    def constant_velocity(cls, dimensions: int, dt: float = 1.0, doppler: bool = False) -> "System":
        """Positions followed by velocities. The sensor reads the position and, with `doppler`, the radial speed."""
        F = np.eye(2 * dimensions) + dt * np.eye(2 * dimensions, k=dimensions)
        H = np.eye(dimensions, 2 * dimensions)
        if doppler:
            H = np.vstack([H, np.zeros(2 * dimensions)])
        return cls(as_matrix(F), as_matrix(H), tuple(range(dimensions)), doppler, dt)

    @property
    def n(self) -> int:
        return len(self.F)

    @property
    def m(self) -> int:
        return len(self.H)

    @property
    def kinematic(self) -> bool:
        """Whether F is a polynomial in time, as with constant velocity. Only then is it known for any other dt."""
        return len(couplings(np.array(self.F))) < self.n

    def facing(self, *data: Tracks) -> "System":
        """Set up for these tracks."""
        uneven = any(tracks.dt is not None and bool((tracks.dt != self.dt).any()) for tracks in data)
        partial = any(tracks.has_partial_measurements for tracks in data)
        return replace(self, timed=uneven and self.kinematic, partial=partial)

    def shares_motion_with(self, other: "System") -> bool:
        """Whether the two differ in their dt at most."""
        if self == other or not self.kinematic or replace(other, F=self.F) != self:
            return self == other
        return np.allclose(transition(np.array(self.F), other.dt / self.dt), other.F, rtol=1e-9, atol=0)

    def moved(self, states: Tensor, steps: Tensor | None = None) -> Tensor:
        """F x for states (..., n), or each of them moved by its own number of steps (...)."""
        if steps is None:
            return states @ states.new_tensor(self.F).T
        moved, weight = states, torch.ones_like(steps)
        for k, power in enumerate(couplings(np.array(self.F))):
            weight = weight * (steps - k) / (k + 1)
            moved = moved + weight[..., None] * (states @ states.new_tensor(power).T)
        return moved

    def derivatives(self) -> list[tuple[int, ...]]:
        """The position's components, then those that move them through F, then those that move these, and so on."""
        chain, F = [tuple(self.position)], np.array(self.F)
        while True:
            unused = [j for j in range(self.n) if not any(j in block for block in chain)]
            movers = tuple(next((j for j in unused if F[i, j]), -1) for i in chain[-1])
            if -1 in movers or len(set(movers)) < len(movers):
                return chain
            chain.append(movers)

    def observe(self, states: Tensor) -> Tensor:
        """H x with H taken at the state: (..., n) -> (..., m)."""
        measurements = states @ states.new_tensor(self.H).T
        if self.doppler:
            measurements[..., 3] = (_line_of_sight(states) * states[..., 3:]).sum(-1)
        return measurements

    def first_state(self, measurements: Tensor) -> Tensor:
        """pinv(H) z with H taken from the measurement: (..., m) -> (..., n)."""
        if self.doppler:  # the rows of H are orthonormal, so pinv(H) is its transpose
            return torch.cat([measurements[..., :3], _line_of_sight(measurements) * measurements[..., 3:]], dim=-1)
        return measurements @ measurements.new_tensor(np.linalg.pinv(self.H)).T


def _line_of_sight(vectors: Tensor) -> Tensor:
    return vectors[..., :3] / vectors[..., :3].norm(dim=-1, keepdim=True)
