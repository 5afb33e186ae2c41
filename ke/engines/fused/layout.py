"""A dataset's data in the order that the kernels read it: blocks of tracks of like length, one track a lane."""

import weakref

import numpy as np

from ke.engines.fused.codegen import LANES
from ke.filters.dataset import Dataset


class Layout:
    """A row of a block holds, for each lane: the measurement, its span if the system is timed, the true position, whether
    that counts, and whether the filter is called.
    """

    def __init__(self, dataset: Dataset) -> None:
        tracks, system, ahead = dataset.tracks, dataset.system, dataset.task == "nsp"
        # The first prior of `nsp` is made before the kernels run, unless it depends on each track's own first span.
        self.starts_ahead = ahead and not system.timed
        first_row, unused = int(self.starts_ahead or not ahead), int(ahead and not dataset.to_the_end)
        lengths, starts = tracks.lengths.numpy(), tracks.starts.numpy()
        order = np.argsort(-lengths, kind="stable")
        self.real = (np.arange(len(order) + -len(order) % LANES) < len(order)).reshape(-1, LANES)
        self.track = np.pad(order, (0, -len(order) % LANES), "edge").reshape(-1, LANES)
        steps = np.maximum(lengths[self.track] - first_row - unused, 0) * self.real
        self.offsets = np.concatenate([[0], steps[:, 0].cumsum()])
        self.longest = int(steps.max())
        block = np.repeat(np.arange(len(steps)), steps[:, 0])
        time = (np.arange(len(block)) - self.offsets[block])[:, None] + 1
        self.running = time <= steps[block]
        # A lane whose track has ended reads its last measurement again, so that it computes with ordinary numbers.
        self.source = starts[self.track][block] + np.maximum(np.minimum(time, steps[block]) + first_row - 1, 0)

        present, scored = dataset.present.numpy(), dataset.rows.numpy()
        latest = np.maximum.accumulate(np.where(dataset.read.numpy(), np.arange(len(present)), 0))
        m = system.m + system.timed
        table = np.zeros((len(present), m + len(system.position) + 2))
        table[:, : system.m], table[:, -1] = tracks.observations.numpy()[latest], present
        table[:, system.m : m] = dataset.spans.numpy()[:, None]
        table[scored, m:-2], table[scored, -2] = dataset.targets.numpy(), 1.0
        self.rows = np.ascontiguousarray(table[self.source].transpose(0, 2, 1))
        self.rows[:, -2:] *= self.running[:, None]
        self.has_gaps = bool((self.running & ~present[self.source]).any())

        # Where no kernel makes a track's first estimate, its error is known already.
        first = dataset.first_states.numpy()
        self.first = first @ np.array(system.F).T if self.starts_ahead else first
        misses = self.first[:, system.position] - table[starts, m:-2]
        self.first_errors = np.square(misses).sum(1) * table[starts, -2] * first_row


_layouts: weakref.WeakKeyDictionary[Dataset, Layout] = weakref.WeakKeyDictionary()


def layout_of(dataset: Dataset) -> Layout:
    if dataset not in _layouts:
        _layouts[dataset] = Layout(dataset)
    return _layouts[dataset]
