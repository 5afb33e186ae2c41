"""Ragged tracks, stored end to end."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


@dataclass(eq=False)
class Tracks:
    """Tracks of different lengths, one after the other, one row a time step.

    A NaN in `observations` is a channel that was not read. A row of `states` with a NaN in its position is not scored.
    Every track starts with a complete measurement and all of its inputs.
    """

    states: Tensor  # (steps, n), float64
    observations: Tensor  # (steps, m), float64
    lengths: Tensor  # (tracks,), int64; stays on the CPU, because it steers Python loops
    dt: Tensor | None = None  # (steps,), the time since the row before, and the system's own at a track's first row
    inputs: Tensor | None = None  # (steps, k), what is known at each row; NaN keeps the last value
    # (tracks,), int64, on the CPU. Tracks with one number, in any split, are not independent: they share a video, say.
    groups: Tensor | None = None
    # (steps,), bool, on the CPU. A filter runs through every row, but only these are scored. None stands for all rows.
    counted: Tensor | None = None

    @classmethod
    def from_arrays(cls, tracks: Iterable[tuple[np.ndarray | None, ...]]) -> "Tracks":
        """Join (states, observations), one pair a track. Their dt, or None for it, and their inputs may follow."""
        columns = list(zip(*tracks, strict=True))
        states, observations, *more = (
            None if part[0] is None else torch.from_numpy(np.concatenate(part, dtype=np.float64)) for part in columns
        )
        return cls(states, observations, torch.tensor([len(track) for track in columns[0]]), *more)  # type: ignore[arg-type]

    @classmethod
    def joined(cls, *parts: "Tracks") -> "Tracks":
        if any(part.counted is not None for part in parts):
            parts = tuple(replace(part, counted=part.is_counted) for part in parts)
        columns = ([getattr(part, name) for part in parts] for name in cls.__dataclass_fields__)
        return cls(*(None if any(values is None for values in column) else torch.cat(column) for column in columns))  # type: ignore[arg-type]

    def in_groups(self, groups: Sequence[int]) -> "Tracks":
        return replace(self, groups=torch.tensor(groups))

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

    @property
    def is_counted(self) -> Tensor:
        return torch.ones(len(self.states), dtype=torch.bool) if self.counted is None else self.counted

    @cached_property
    def is_complete(self) -> Tensor:
        """Whether a row has every channel. (steps,), on the CPU."""
        return ~self.observations.isnan().any(-1).cpu()

    @cached_property
    def has_channel(self) -> Tensor:
        """Whether a row has at least one. (steps,), on the CPU."""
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
        return replace(self._rows(rows, lengths), groups=None if self.groups is None else self.groups[chosen])

    def head(self, steps: int) -> "Tracks":
        """The first steps of every track."""
        rows = self.time_of_row < steps
        return self._rows(rows, self.lengths.clamp(max=steps))

    def counting(self, rows: Tensor) -> "Tracks":
        """With only these rows scored. The others lose their truth, and each track ends at its last such row."""
        counted = torch.zeros_like(self.is_counted).index_fill(0, rows, True)
        ends = torch.zeros_like(self.lengths).scatter_reduce(
            0, self.track_of_row[rows], self.time_of_row[rows] + 1, "amax"
        )
        states = self.states.masked_fill(~counted.to(self.states.device)[:, None], torch.nan)
        tracks = replace(self, states=states, counted=counted)._rows(self.time_of_row < ends[self.track_of_row], ends)
        return tracks.select(ends.nonzero()[:, 0].tolist())

    @property
    def lead_ins(self) -> Tensor:
        """For each track, the rows that come before the first one that counts."""
        counted = self.is_counted
        return self.lengths.scatter_reduce(0, self.track_of_row[counted], self.time_of_row[counted], "amin")

    def without_lead_ins(self) -> "Tracks":
        """Each track from its first row that counts."""
        skipped = self.lead_ins
        tracks = self._complete_at(self.starts + skipped)
        return tracks._rows(self.time_of_row >= skipped[self.track_of_row], self.lengths - skipped)

    def in_pieces(self, length: int) -> "Tracks":
        """Cut into tracks of at least that many measurements. No cut divides an outage."""
        track, so_far = self.track_of_row, self.has_channel.cumsum(0)
        so_far = so_far - so_far[self.starts][track]
        pieces = (track[self.has_channel].bincount() // length).clamp(min=1)
        piece = (so_far // length).minimum(pieces[track] - 1) + (pieces.cumsum(0) - pieces)[track]
        lengths, groups = piece.bincount(), None if self.groups is None else self.groups.repeat_interleave(pieces)
        return replace(self._complete_at(lengths.cumsum(0) - lengths), lengths=lengths, groups=groups)

    def _complete_at(self, rows: Tensor) -> "Tracks":
        """With the latest value of each channel and input in those rows, so that a track can start there."""
        observations = self.observations.clone()
        observations[rows] = observations.gather(0, latest_rows(~observations.isnan()))[rows]
        inputs = None if self.inputs is None else self.inputs.gather(0, latest_rows(~self.inputs.isnan()))
        return replace(self, observations=observations, inputs=inputs)

    def _rows(self, rows: Tensor, lengths: Tensor) -> "Tracks":
        tracks = self._with(lambda values: values[rows], lengths)
        return tracks if self.counted is None else replace(tracks, counted=self.counted[rows])

    def _with(self, change: Callable[[Tensor], Tensor], lengths: Tensor) -> "Tracks":
        dt, inputs = (None if values is None else change(values) for values in (self.dt, self.inputs))
        return Tracks(change(self.states), change(self.observations), lengths, dt, inputs, self.groups, self.counted)

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Tracks":
        moved = self._with(lambda values: values.to(device, non_blocking=non_blocking), self.lengths)
        if moved.states is self.states:
            return self
        # This saves reading them back.
        moved.is_complete, moved.has_channel, moved.has_truth = self.is_complete, self.has_channel, self.has_truth
        return moved


def latest_rows(known: Tensor) -> Tensor:
    """For each row and column, the last row up to it where the column is known, or 0."""
    return torch.where(known, torch.arange(len(known), device=known.device)[:, None], 0).cummax(0).values


def held(values: np.ndarray, first: np.ndarray) -> np.ndarray:
    """With each NaN replaced by the column's last value in the same track, if any. `first` marks tracks' first rows."""
    known = ~np.isnan(values) | first[:, None]
    return np.take_along_axis(values, latest_rows(torch.from_numpy(known)).numpy(), axis=0)


def started(measurements: np.ndarray, inputs: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, ...]:
    """A track starts once every channel and input is known, from the latest value of each.

    Gives which rows are in a track that has started, the first of those in each, and the measurements and inputs.
    """
    latest, inputs = held(measurements, first), held(inputs, first)
    running = ~np.isnan(latest).any(axis=1) & ~np.isnan(inputs).any(axis=1)
    first = running & (first | ~np.roll(running, 1))
    return running, first, np.where(first[:, None], latest, measurements), inputs
