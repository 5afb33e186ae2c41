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

    A NaN in `observations` is a channel that was not read. A row of `states` with a NaN in its position is not scored.
    Every track starts with a whole measurement.
    """

    states: Tensor  # (steps, n), float64
    observations: Tensor  # (steps, m), float64
    lengths: Tensor  # (tracks,), int64; stays on the CPU, because it steers Python loops
    dt: Tensor | None = None  # (steps,), the time since the row before, and the system's own at a track's first row

    @classmethod
    def from_arrays(cls, tracks: Iterable[tuple[np.ndarray, ...]]) -> "Tracks":
        """Join (states, observations) pairs, one a track, or triples with their dt."""
        columns = list(zip(*tracks, strict=True))
        states, observations, *dt = (torch.from_numpy(np.concatenate(part, dtype=np.float64)) for part in columns)
        return cls(states, observations, torch.tensor([len(track) for track in columns[0]]), *dt)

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
    def is_complete(self) -> Tensor:
        """A whole one. (steps,), on the CPU."""
        return ~self.observations.isnan().any(-1).cpu()

    @cached_property
    def has_channel(self) -> Tensor:
        """At least one. (steps,), on the CPU."""
        return ~self.observations.isnan().all(-1).cpu()

    @property
    def has_partial_measurements(self) -> bool:
        return bool((self.has_channel & ~self.is_complete).any())

    @cached_property
    def has_truth(self) -> Tensor:
        """(steps, n), on the CPU."""
        return ~self.states.isnan().cpu()

    def select(self, tracks: Sequence[int]) -> "Tracks":
        chosen = torch.tensor(list(tracks), dtype=torch.int64)
        lengths = self.lengths[chosen]
        shifts = self.starts[chosen] - (lengths.cumsum(0) - lengths)
        rows = torch.arange(int(lengths.sum())) + torch.repeat_interleave(shifts, lengths)
        return self._rows(rows, lengths)

    def head(self, steps: int) -> "Tracks":
        """The first steps of every track."""
        rows = self.time_of_row < steps
        return self._rows(rows, self.lengths.clamp(max=steps))

    def _rows(self, rows: Tensor, lengths: Tensor) -> "Tracks":
        return Tracks(self.states[rows], self.observations[rows], lengths, None if self.dt is None else self.dt[rows])

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Tracks":
        states = self.states.to(device, non_blocking=non_blocking)
        if states is self.states:
            return self
        dt = None if self.dt is None else self.dt.to(device, non_blocking=non_blocking)
        moved = Tracks(states, self.observations.to(device, non_blocking=non_blocking), self.lengths, dt)
        # This saves reading them back.
        moved.is_complete, moved.has_channel, moved.has_truth = self.is_complete, self.has_channel, self.has_truth
        return moved


def from_first_measurement(measurements: np.ndarray) -> tuple[int, np.ndarray]:
    """The row by which every channel has been read, and the measurements from there. The first holds the latest of each."""
    seen = ~np.isnan(measurements)
    if not seen.any(0).all():
        return len(measurements), measurements[:0]
    first = int(seen.argmax(0).max())
    rest = measurements[first:].copy()
    rest[0] = measurements[first - seen[first::-1].argmax(0), np.arange(seen.shape[1])]
    return first, rest
