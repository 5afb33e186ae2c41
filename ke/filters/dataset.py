"""Tracks set up for one task: what a filter is given, and what its estimates are compared with."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ke.engines.base import Sequences
from ke.errors import InputError
from ke.filters.angles import wrapped
from ke.filters.system import System, Task
from ke.filters.tracing import Conditions, Seen
from ke.filters.tracks import Tracks, latest_rows


@dataclass(frozen=True, eq=False)
class Dataset:
    """Row t of a track's estimates is state t for `se` and state t + 1 for `nsp`."""

    system: System
    task: Task
    tracks: Tracks

    @property
    def ahead(self) -> int:
        """The rows from an estimate to the state that it is of."""
        return int(self.task == "nsp")

    @cached_property
    def measured(self) -> Tensor:
        """Whether each row has a measurement that can be used. On the CPU."""
        return self.tracks.has_channel if self.system.partial else self.tracks.is_complete

    @cached_property
    def seen(self) -> Tensor:
        """The channels that are used, (steps, m)."""
        measurements = self.tracks.observations
        return self.measured.to(measurements.device)[:, None] & ~measurements.isnan()

    @cached_property
    def conditions(self) -> Conditions:
        seen: Seen = "all" if self.tracks.is_complete.all() else "any" if self.system.partial else "all or none"
        return Conditions(seen, self.system.timed)

    @cached_property
    def spans(self) -> Tensor:
        """The time that each row's step covers, in steps of F: from the last row for `se`, to the next for `nsp`."""
        return self.since.roll(-self.ahead)

    @cached_property
    def since(self) -> Tensor:
        """The time since the row before, in steps of F. It is one at a track's first row."""
        tracks = self.tracks
        if tracks.dt is None or not self.system.timed:
            return tracks.observations.new_ones(len(tracks.observations))
        return (tracks.dt / self.system.dt).index_fill(0, tracks.starts.to(tracks.dt.device), 1.0)

    @cached_property
    def inputs(self) -> Tensor:
        """(steps, k). An input that is NaN keeps its last value."""
        inputs = self.tracks.observations[:, :0] if self.tracks.inputs is None else self.tracks.inputs
        if inputs.shape[1] != self.system.k:
            raise InputError(f"the tracks have {inputs.shape[1]} inputs, but their system names {self.system.k}")
        return inputs.gather(0, latest_rows(~inputs.isnan()))

    @cached_property
    def latest_channels(self) -> Tensor:
        """The measurements, with each gap filled by the channel's latest value."""
        measurements = self.tracks.observations
        return measurements if self.tracks.is_complete.all() else measurements.gather(0, latest_rows(self.seen))

    @cached_property
    def rows(self) -> Tensor:
        """The rows of the estimates that are scored. On the CPU."""
        known = self.tracks.has_truth[:, self.system.position].all(-1)
        return (known & (self.tracks.time_of_row > 0)).nonzero()[:, 0] - self.ahead

    @cached_property
    def targets(self) -> Tensor:
        """The true positions for those rows."""
        return self.tracks.states[self.rows + self.ahead][:, self.system.position]

    @cached_property
    def measurement_errors(self) -> Tensor:
        """(steps, m). A component without any truth is taken as the measurement would start a track in."""
        tracks, system = self.tracks, self.system
        states = torch.where(
            tracks.has_truth.any(0).to(tracks.states.device), tracks.states, self.latest_measurements()
        )
        return wrapped(tracks.observations - system.observe(states, self.inputs), system.measurement_periods)

    @cached_property
    def sequences(self) -> Sequences:
        """The protocol's arguments at each row."""
        z, rows = self.latest_channels, (self.rows.to(self.targets.device),)
        columns = {"z": z, "u": self.inputs, "control": self.inputs, "steps": self.spans}
        columns["any_seen"] = self.measured.to(z)
        if self.system.partial:
            columns["seen"] = self.seen.to(z)
        columns["target"] = z.new_zeros(len(z), len(self.system.position)).index_put(rows, self.targets)
        columns["scored"] = z.new_zeros(len(z)).index_fill(0, rows[0], 1.0)
        return Sequences(columns, self.tracks.lengths)

    @cached_property
    def elsewhere(self) -> "Dataset":
        """The same tracks, with the origin of the system's floating components far from where it was."""
        states, floating = self.tracks.states, list(self.system.floating)
        shift, reach = states.new_zeros(self.system.n), states[:, floating].nan_to_num().abs().max()
        shift[floating] = reach * shift.new_tensor([7, -5] * len(shift))[: len(floating)]
        measurements = self.tracks.observations + shift.new_tensor(self.system.H) @ shift
        return replace(self, tracks=replace(self.tracks, states=states + shift, observations=measurements))

    def errors(self, estimates: Tensor) -> Tensor:
        """(steps, n) -> (scored rows, n). NaN for a component without truth."""
        return wrapped(estimates[self.rows] - self.tracks.states[self.rows + self.ahead], self.system.state_periods)

    def squared_errors(self, estimates: Tensor) -> Tensor:
        """(steps, n) -> (scored rows,)."""
        return self.errors(estimates)[:, self.system.position].square().sum(-1)

    def latest_measurements(self) -> Tensor:
        """The estimates of `obs`: no filter, only the state that the latest measurement would start a track in."""
        return self.system.first_state(self.latest_channels, self.inputs)
