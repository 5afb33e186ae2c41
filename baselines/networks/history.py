"""What the measurements of a track have said up to each row. Time is in steps of F."""

from typing import NamedTuple

import torch
from torch import Tensor

from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.tracks import latest_rows


class History(NamedTuple):
    seen: Tensor  # (steps, m), whether the channel is read at this row
    latest: Tensor  # (steps, m), its latest value
    last: Tensor  # (steps, m), the row of that value
    change: Tensor  # (steps, m), since the row before; zero at a track's first row
    gap: Tensor  # (steps, m), the time since the channel was last read before this row; one at a track's first row
    since: Tensor  # (steps,), the time since the row before
    until: Tensor  # (steps,), the time to the state that the task asks for


def history(dataset: Dataset) -> History:
    tracks, seen, latest, since = dataset.tracks, dataset.seen, dataset.latest_channels, dataset.since
    first, last = (tracks.time_of_row == 0).to(latest.device)[:, None], latest_rows(seen)
    time = since.cumsum(0)
    change = wrapped(latest - latest.roll(1, 0), dataset.system.measurement_periods).masked_fill(first, 0.0)
    gap = (time[:, None] - time[last.roll(1, 0)]).masked_fill(first, 1.0)
    until = since.roll(-1) if dataset.task == "nsp" else torch.zeros_like(since)
    return History(seen, latest, last, change, gap, since, until)
