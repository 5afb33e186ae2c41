"""Data augmentation: rotates tracks in the plane of the position's first two axes."""

import numpy as np
import torch
from torch import Tensor

from ke.data.system import System

Pairs = list[tuple[int, int]]


def planes_of(system: System) -> tuple[Pairs, Pairs]:
    """The pairs of components that turn together, in the state and in the measurement.

    There are none unless the position is measured, or if inputs, angles or a user's model would have to turn too.
    """
    if len(system.position) < 2 or system.inputs or system.state_periods or system.has_own_model:
        return [], []
    states = [(block[0], block[1]) for block in system.derivatives()]
    channel = {int(row.argmax()): i for i, row in enumerate(np.array(system.H)) if row.sum() == row.max() == 1}
    if not set(states[0]) <= set(channel):
        return [], []
    return states, [(channel[x], channel[y]) for x, y in states if x in channel and y in channel]


class Planes:
    """Rotates vectors that are concatenated from blocks. Each block is given as its rotating pairs and its size."""

    def __init__(self, blocks: list[tuple[Pairs, int]]) -> None:
        self.partners: list[int] = []
        self.signs: list[float] = []
        for pairs, size in blocks:
            offset = len(self.partners)
            self.partners += range(offset, offset + size)
            self.signs += [0.0] * size
            for x, y in np.array(pairs, dtype=int) + offset:
                self.partners[x], self.partners[y], self.signs[x], self.signs[y] = int(y), int(x), -1.0, 1.0

    def scale(self, vectors: Tensor) -> Tensor:
        """Each column's mean absolute value, which resists outliers better than a deviation. A pair shares one."""
        sizes = vectors.abs().nanmean(0)
        sizes = (sizes + sizes[self.partners[: len(sizes)]]) / 2
        return torch.where(sizes > 0, sizes, 1.0)

    def turned(self, vectors: Tensor, angles: Tensor) -> Tensor:
        """Rotates vectors of shape (time, tracks, size), each track by its own angle."""
        angles = angles[:, None] * vectors.new_tensor(self.signs)
        swapped = vectors @ torch.eye(len(self.partners)).to(vectors)[self.partners]  # faster than indexing them
        return vectors * angles.cos() + swapped * angles.sin()
