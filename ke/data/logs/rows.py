"""Tracks end to end in NumPy, and the ways to cut them. Nothing loops over tracks, as there may be very many."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from ke.filters.tracks import Tracks, held, started


@dataclass(frozen=True)
class Rows:
    first: np.ndarray  # whether the row starts a track
    label: np.ndarray  # the track in the log that it is from
    group: np.ndarray  # its track, unless the problem names a column that holds tracks together
    cell: np.ndarray  # its row in the sheet; -1 for one that fills a gap
    split: np.ndarray
    dt: np.ndarray  # the time since the row before; meaningless in a track's first row
    truth: np.ndarray
    measurements: np.ndarray
    inputs: np.ndarray  # NaN only before a track's first value

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, index: np.ndarray | slice) -> "Rows":
        if isinstance(index, slice):
            return Rows(**{name: values[index] for name, values in vars(self).items()})
        if index.dtype == bool and index.all():
            return self
        index = np.flatnonzero(index) if index.dtype == bool else index
        return Rows(**{name: values.take(index, axis=0) for name, values in vars(self).items()})

    @property
    def track(self) -> np.ndarray:
        return self.first.cumsum() - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(np.flatnonzero(self.first), append=len(self))

    @property
    def paired(self) -> np.ndarray:
        """Whether the row has some measurement, and some truth if there are columns for that."""
        known = ~np.isnan(self.truth.T, order="C").all(axis=0) | (self.truth.shape[1] == 0)
        return known & ~np.isnan(self.measurements.T, order="C").all(axis=0)

    def as_tracks(self) -> Tracks:
        states, measurements, dt, inputs = (
            torch.from_numpy(np.ascontiguousarray(values))
            for values in (self.truth, self.measurements, self.dt, self.inputs)
        )
        lengths, groups = torch.from_numpy(self.lengths), torch.from_numpy(self.group[self.first]).long()
        return Tracks(states, measurements, lengths, dt, inputs if inputs.shape[1] else None, groups)

    def cut(self, before: np.ndarray) -> "Rows":
        return replace(self, first=self.first | before)

    def count(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the marked rows of its track up to it and in all."""
        track, total = self.track, marked.cumsum()
        return total - (total - marked)[self.first][track], np.bincount(track, marked).astype(int)[track]

    def started(self) -> "Rows":
        """Without the rows before each track has started."""
        if not (np.isnan(self.measurements[self.first]).any() or np.isnan(self.inputs[self.first]).any()):
            return self
        running, first, measurements, _ = started(self.measurements, self.inputs, self.first)
        return replace(self, first=first, measurements=measurements)[running]

    def filled(self, steps: np.ndarray, step: float) -> "Rows":
        """With empty rows before each that is several steps after the last."""
        rows = self[np.repeat(np.arange(len(self)), steps)]
        added = np.ones(len(rows), bool)
        added[steps.cumsum() - 1] = False
        rows.truth[added], rows.measurements[added], rows.cell[added] = np.nan, np.nan, -1
        rows.inputs[added] = np.nan  # or they would be those of the later row
        return replace(rows, dt=np.full(len(rows), step), inputs=held(rows.inputs, rows.first))

    def rate(self, values: np.ndarray, step: float, period: float = 0.0) -> np.ndarray:
        """The change in a step, as np.gradient gives it between the known values of each track."""
        known = np.flatnonzero(~np.isnan(values))
        spans = np.diff(np.where(self.first, 1.0, self.dt / step).cumsum()[known])
        changes = np.diff(np.unwrap(values[known], period=period) if period else values[known])
        slopes = np.where(np.diff(self.track[known]) == 0, changes / spans, np.nan)
        before, after = np.append(np.nan, slopes), np.append(slopes, np.nan)
        back, ahead = np.append(1.0, spans), np.append(spans, 1.0)
        central = (before * ahead + after * back) / (back + ahead)
        rates = np.full(len(values), np.nan)
        rates[known] = np.where(np.isnan(before), after, np.where(np.isnan(after), before, central))[: len(known)]
        return rates
