"""A trial's data in the order that the kernels read it: blocks of tracks of like length, one track a lane."""

import weakref

import numpy as np

from ke.engines.fused.codegen import LANES
from ke.filtering.trial import Trial


class Layout:
    """A row of a block holds, for each lane: the reading, the true position, whether it counts, whether it was read."""

    def __init__(self, trial: Trial) -> None:
        tracks, ahead = trial.tracks, int(trial.task == "nsp")
        lengths, starts = tracks.lengths.numpy(), tracks.starts.numpy()
        order = np.argsort(-lengths, kind="stable")
        self.real = (np.arange(len(order) + -len(order) % LANES) < len(order)).reshape(-1, LANES)
        self.track = np.pad(order, (0, -len(order) % LANES), "edge").reshape(-1, LANES)
        steps = np.maximum(lengths[self.track] - 1 - ahead, 0) * self.real
        self.offsets = np.concatenate([[0], steps[:, 0].cumsum()])
        self.longest = int(steps.max())
        block = np.repeat(np.arange(len(steps)), steps[:, 0])
        time = (np.arange(len(block)) - self.offsets[block])[:, None] + 1
        self.running = time <= steps[block]
        # A lane whose track has ended reads its last reading again, so that it computes with ordinary numbers.
        self.source = starts[self.track][block] + np.minimum(time, steps[block])

        present, scored = trial.present.numpy(), trial.rows.numpy()
        latest = np.maximum.accumulate(np.where(tracks.has_reading.numpy(), np.arange(len(present)), 0))
        m = trial.system.m
        table = np.zeros((len(present), m + len(trial.system.position) + 2))
        table[:, :m], table[:, -1] = tracks.observations.numpy()[latest], present
        table[scored, m:-2], table[scored, -2] = trial.targets.numpy(), 1.0
        self.rows = np.ascontiguousarray(table[self.source].transpose(0, 2, 1))
        self.rows[:, -2:] *= self.running[:, None]
        self.has_gaps = bool((self.running & ~present[self.source]).any())

        # No kernel makes a track's first estimate, so its error is known already.
        first = trial.first_states.numpy()
        self.first = first @ np.array(trial.system.F).T if ahead else first
        misses = self.first[:, trial.system.position] - table[starts, m:-2]
        self.first_errors = np.square(misses).sum(1) * table[starts, -2]


_layouts: weakref.WeakKeyDictionary[Trial, Layout] = weakref.WeakKeyDictionary()


def layout_of(trial: Trial) -> Layout:
    if trial not in _layouts:
        _layouts[trial] = Layout(trial)
    return _layouts[trial]
