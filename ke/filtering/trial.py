"""What a filter is given, and what its estimates are compared with."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ke.data.system import System, Task
from ke.data.tracks import Tracks


@dataclass(frozen=True, eq=False)
class Trial:
    """Tracks set up for one task. Row t of a track's estimates is state t for `se` and state t + 1 for `nsp`."""

    system: System
    task: Task
    tracks: Tracks

    @cached_property
    def present(self) -> Tensor:
        """Whether the filter is called at each row. On the CPU."""
        present = self.tracks.has_reading.clone()
        if self.task == "nsp":  # nothing is left to predict from a track's last reading
            present[self.tracks.starts + self.tracks.lengths - 1] = False
        present[self.tracks.starts] = False  # the first reading only starts the track
        return present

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

    def squared_errors(self, estimates: Tensor) -> Tensor:
        """(steps, n) -> (scored rows,)."""
        return (estimates[self.rows][:, self.system.position] - self.targets).square().sum(-1)

    def latest_readings(self) -> Tensor:
        """The estimates of `obs`: no filter, only the latest reading."""
        latest = torch.where(self.tracks.has_reading, torch.arange(len(self.present)), 0).cummax(0).values
        return self.system.first_state(self.tracks.observations[latest])
