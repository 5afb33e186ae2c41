"""Tracks set up for one task: what a filter is given, and what its estimates are compared with."""

import bisect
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

_WORTH_OF_TRUTH = 10  # in measurements, for a row of it. Together they never count more than all those
ENOUGH_ROWS = 100_000  # to fit any filter on; of a larger split, a sample is taken
_PIECE = 250  # the fewest measurements in a piece of a long track
_FEWEST_SAMPLED_TRACKS, _FEWEST_SAMPLED_ROWS = 32, 1000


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
        """The rows of the estimates that are scored, by their truth or by the next measurement. On the CPU."""
        return self.target_rows - (1 if self.system.by_likelihood else self.ahead)

    @cached_property
    def target_rows(self) -> Tensor:
        """For each scored row, the row that holds the truth or the measurement that it is scored by."""
        tracks = self.tracks
        known = self.measured if self.system.by_likelihood else tracks.has_truth[:, self.system.position].all(-1)
        return (known & tracks.is_counted & (tracks.time_of_row > 0)).nonzero()[:, 0]

    def only(self, chosen: Tensor) -> "Dataset":
        """With only the chosen ones of its scored rows."""
        return replace(self, tracks=self.tracks.counting(self.target_rows[chosen]))

    @cached_property
    def in_pieces(self) -> "Dataset":
        """With its long tracks cut up."""
        if int(self.tracks.lengths.max()) < 2 * _PIECE:
            return self
        pieces = replace(self, tracks=self.tracks.in_pieces(_PIECE))
        return pieces if self.tracks.counted is None else pieces.only(torch.ones_like(pieces.rows, dtype=torch.bool))

    def sample(self, steps: int) -> "Dataset":
        """A fixed sample of about that many rows: entire tracks, or the starts of a few if they are long."""
        tracks = self.tracks
        if len(tracks.states) <= steps:
            return self
        order = torch.randperm(len(tracks), generator=torch.Generator().manual_seed(0))
        count = max(int((tracks.lengths[order].cumsum(0) <= steps).sum()), _FEWEST_SAMPLED_TRACKS)
        tracks = tracks.select(sorted(order[:count].tolist()))
        longest = bisect.bisect(range(steps), steps, key=lambda n: int(tracks.lengths.clamp(max=n + 1).sum()))
        sample = replace(self, tracks=tracks.head(longest))
        return sample if len(sample.rows) >= _FEWEST_SAMPLED_ROWS else self  # the truth may be sparse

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
        columns["target"] = z.new_zeros(len(z), len(self.system.position)).index_put(rows, self.targets.nan_to_num())
        columns["scored"] = z.new_zeros(len(z)).index_fill(0, rows[0], 1.0)
        if self.system.by_likelihood:
            later, exists = self._later()
            ahead = torch.stack([self._ahead(self.rows + 1), self._ahead(later)], 1)
            columns["ahead"] = ahead[:1].expand(len(z), -1, -1).index_put(rows, ahead)
            columns["weights"] = z.new_zeros(len(z), 3).index_put(rows, self._weights(exists.to(z)))
        return Sequences(columns, self.tracks.lengths)

    def _later(self) -> tuple[Tensor, Tensor]:
        """For each scored row: that of the measurement at the horizon, or else of the next, and whether it has one."""
        count, track = len(self.rows), self.tracks.track_of_row[self.rows]
        places = torch.arange(count) + self.system.horizon - 1
        exists = (places < count) & (track[places.clamp(max=count - 1)] == track) & (self.system.horizon > 1)
        return torch.where(exists, self.rows[places.clamp(max=count - 1)], self.rows) + 1, exists

    def _ahead(self, later: Tensor) -> Tensor:
        time = self.since.cumsum(0)
        steps = time[later] - time[self.rows + self.ahead]
        return torch.cat([self.latest_channels[later], self.seen[later], self.inputs[later], steps[:, None]], 1)

    def _weights(self, has_later: Tensor) -> Tensor:
        """For each scored row, of the next measurement, the later one and the truth. Their mean sum is one."""
        known = (~self.targets.isnan().any(-1)).to(has_later) * (self.system.scoring == "both")
        worth = (len(known) / known.sum().clamp(min=1)).clamp(max=_WORTH_OF_TRUTH)
        later = has_later * (1 - 1 / self.system.horizon)  # it stands for all those between
        weights = torch.stack([1 - later, later, worth * known], 1)
        return weights / weights.sum(1).mean()

    def level(self, mean_loss: Tensor) -> Tensor:
        """The RMSE or, where the loss is a log likelihood, the score. Both are in the unit of an error."""
        return mean_loss.exp() if self.system.by_likelihood else mean_loss.sqrt()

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
