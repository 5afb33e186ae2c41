"""What a filter is given, and what its estimates are compared with."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ke.filters.system import System, Task
from ke.filters.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Dataset:
    """Tracks set up for one task. Row t of a track's estimates is state t for `se` and state t + 1 for `nsp`."""

    system: System
    task: Task
    tracks: Tracks
    to_the_end: bool = False  # `nsp` also predicts from a track's last measurement, which scoring has no use for

    @cached_property
    def read(self) -> Tensor:
        """Whether each row has a measurement that can be used. On the CPU."""
        return self.tracks.has_channel if self.system.partial else self.tracks.is_complete

    @cached_property
    def present(self) -> Tensor:
        """Whether the filter is called at each row. On the CPU."""
        present = self.read.clone()
        if self.task == "nsp" and not self.to_the_end:
            present[self.tracks.starts + self.tracks.lengths - 1] = False
        present[self.tracks.starts] = False  # the first measurement only starts the track
        return present

    @cached_property
    def spans(self) -> Tensor:
        """The time that each row's step covers, in steps of F: from the last row for `se`, to the next for `nsp`."""
        tracks = self.tracks
        if tracks.dt is None:
            return tracks.states.new_ones(len(tracks.states))
        spans = (tracks.dt / self.system.dt).index_fill(0, tracks.starts.to(tracks.dt.device), 1.0)
        return spans.roll(-1) if self.task == "nsp" else spans

    @cached_property
    def first_states(self) -> Tensor:
        return self.system.first_state(self.tracks.observations[self.tracks.starts])

    @cached_property
    def rows(self) -> Tensor:
        """The rows of the estimates that are scored. On the CPU."""
        known = self.tracks.has_truth[:, self.system.position].all(-1)
        return (known & (self.tracks.time_of_row > 0)).nonzero()[:, 0] - int(self.task == "nsp")

    @cached_property
    def targets(self) -> Tensor:
        """The true positions for those rows."""
        return self.tracks.states[self.rows + int(self.task == "nsp")][:, self.system.position]

    @cached_property
    def elsewhere(self) -> "Dataset":
        """The same tracks, with the origin of the system's floating components far from where it was."""
        shift, floating = self.first_states.new_zeros(self.system.n), list(self.system.floating)
        reach = self.tracks.states[:, floating].nan_to_num().abs().max()
        shift[floating] = reach * shift.new_tensor([7, -5] * len(shift))[: len(floating)]
        states, measurements = self.tracks.states + shift, self.tracks.observations + self.system.observe(shift)
        return replace(self, tracks=replace(self.tracks, states=states, observations=measurements))

    def squared_errors(self, estimates: Tensor) -> Tensor:
        """(steps, n) -> (scored rows,)."""
        return (estimates[self.rows][:, self.system.position] - self.targets).square().sum(-1)

    def latest_measurements(self) -> Tensor:
        """The estimates of `obs`: no filter, only the latest measurement."""
        return self.system.first_state(self.latest_channels())

    def latest_channels(self) -> Tensor:
        """The measurements, with each gap filled by the channel's latest value."""
        measurements = self.tracks.observations
        seen = self.read.to(measurements.device)[:, None] & ~measurements.isnan()
        latest = torch.where(seen, torch.arange(len(seen), device=seen.device)[:, None], 0).cummax(0).values
        return measurements.gather(0, latest)
