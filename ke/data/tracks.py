"""Ragged tracks, stored end to end."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


@dataclass(eq=False)
class Tracks:
    """Tracks of different lengths, one after the other, one row a time step.

    A row of `observations` with a NaN is a missing reading. A row of `states` with a NaN has no truth and is not
    scored. Every track starts with a reading.
    """

    states: Tensor  # (steps, n), float64
    observations: Tensor  # (steps, m), float64
    lengths: Tensor  # (tracks,), int64; stays on the CPU, because it steers Python loops

    @classmethod
    def from_arrays(cls, tracks: Iterable[tuple[np.ndarray, np.ndarray]]) -> "Tracks":
        """Join (states, observations) pairs, one a track."""
        states, observations = zip(*tracks, strict=True)
        return cls(
            torch.from_numpy(np.concatenate(states, dtype=np.float64)),
            torch.from_numpy(np.concatenate(observations, dtype=np.float64)),
            torch.tensor([len(track) for track in states]),
        )

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def starts(self) -> Tensor:
        """The first row of each track."""
        return self.lengths.cumsum(0) - self.lengths

    @property
    def track_of_row(self) -> Tensor:
        return torch.repeat_interleave(self.lengths)

    @property
    def time_of_row(self) -> Tensor:
        return torch.arange(len(self.states)) - self.starts[self.track_of_row]

    @cached_property
    def has_reading(self) -> Tensor:
        """(steps,), on the CPU."""
        return ~self.observations.isnan().any(-1).cpu()

    @cached_property
    def has_truth(self) -> Tensor:
        """(steps, n), on the CPU."""
        return ~self.states.isnan().cpu()

    def select(self, tracks: Sequence[int]) -> "Tracks":
        chosen = torch.tensor(list(tracks), dtype=torch.int64)
        lengths = self.lengths[chosen]
        shifts = self.starts[chosen] - (lengths.cumsum(0) - lengths)
        rows = torch.arange(int(lengths.sum())) + torch.repeat_interleave(shifts, lengths)
        return Tracks(self.states[rows], self.observations[rows], lengths)

    def head(self, steps: int) -> "Tracks":
        """The first steps of every track."""
        rows = self.time_of_row < steps
        return Tracks(self.states[rows], self.observations[rows], self.lengths.clamp(max=steps))

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Tracks":
        states = self.states.to(device, non_blocking=non_blocking)
        if states is self.states:
            return self
        moved = Tracks(states, self.observations.to(device, non_blocking=non_blocking), self.lengths)
        moved.has_reading, moved.has_truth = self.has_reading, self.has_truth  # saves reading them back
        return moved
