"""Sequences in the order that the kernels read them: blocks of like length, one sequence a lane."""

import math
import weakref

import numpy as np

from ke.engines.base import Sequences
from ke.engines.fused.codegen import LANES


def vectors(*shape: int) -> np.ndarray:
    """Zeros with a last axis of lanes, placed so that no vector spans two cache lines."""
    memory = np.zeros((math.prod(shape) + 1) * LANES)
    first = -memory.ctypes.data // 8 % LANES
    return memory[first : first - LANES].reshape(*shape, LANES)


class Layout:
    """A row of a block holds, for each lane, whether its sequence is still running, and then the named columns."""

    def __init__(self, sequences: Sequences, names: tuple[str, ...]) -> None:
        lengths = sequences.lengths.numpy()
        order = np.argsort(-lengths, kind="stable")
        self.real = (np.arange(len(order) + -len(order) % LANES) < len(order)).reshape(-1, LANES)
        self.sequence = np.pad(order, (0, -len(order) % LANES), "edge").reshape(-1, LANES)
        steps = lengths[self.sequence]
        self.offsets = np.concatenate([[0], steps[:, 0].cumsum()])
        self.longest = int(steps.max())
        block = np.repeat(np.arange(len(steps)), steps[:, 0])
        time = (np.arange(len(block)) - self.offsets[block])[:, None]
        self.running = (time < steps[block]) & self.real[block]
        # A lane that has ended reads its last row again, so that it computes with ordinary numbers.
        self.source = (lengths.cumsum() - lengths)[self.sequence][block] + np.minimum(time, steps[block] - 1)
        columns = [sequences.columns[name].numpy().reshape(lengths.sum(), -1) for name in names]
        self.rows = vectors(len(block), 1 + sum(column.shape[1] for column in columns))
        self.rows[:, 0] = self.running
        for slot, values in enumerate((values for column in columns for values in column.T), 1):
            self.rows[:, slot] = values[self.source]


_layouts: weakref.WeakKeyDictionary[Sequences, dict[tuple[str, ...], Layout]] = weakref.WeakKeyDictionary()


def layout_of(sequences: Sequences, names: tuple[str, ...]) -> Layout:
    layouts = _layouts.setdefault(sequences, {})
    if names not in layouts:
        layouts[names] = Layout(sequences, names)
    return layouts[names]
