"""Minibatches of windows: pieces of tracks, which bound how far a gradient goes back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from baselines.networks.base import padded_rows
from ke.data.tracks import Tracks

_SHORTEST = 3  # the fewest rows that give every weight a gradient, which DDP requires


class Minibatch(NamedTuple):
    rows: Tensor  # (time, windows)
    counted: Tensor  # (time, windows), false in the run-in and the padding
    angles: Tensor  # (windows,), uniform


class Windows:
    """A long track is cut into equal windows. Each but the first has a run-in of half a window, which is not scored.

    A minibatch holds windows of like length, and a pass uses each window once. It depends on the seed and the step
    alone, so a run that is resumed, or spread over devices, sees the same ones.
    """

    def __init__(self, tracks: Tracks, window: int, batch_rows: int, seed: int) -> None:
        pieces = (tracks.lengths + window - 1) // window
        track = torch.repeat_interleave(pieces)
        piece = torch.arange(len(track)) - (pieces.cumsum(0) - pieces)[track]
        first, end = (tracks.lengths[track] * k // pieces[track] for k in (piece, piece + 1))
        self.run_ins = first.clamp(max=window // 2)
        self.starts, self.lengths = tracks.starts[track] + first - self.run_ins, end - first + self.run_ins
        self.seed = seed
        sizes = self.lengths.sort().values
        batch = (sizes.cumsum(0) - sizes) * max(1, round(int(sizes.sum()) / batch_rows)) // sizes.sum()
        self.counts = batch.unique(return_counts=True)[1].tolist()

    def __len__(self) -> int:
        """Minibatches in a pass."""
        return len(self.counts)

    def minibatch(self, step: int, rank: int = 0, ranks: int = 1) -> Minibatch:
        """One rank's share of the minibatch for that training step."""
        passes, index = divmod(step, len(self))
        rng = np.random.default_rng([self.seed, passes])
        jitter, angles = torch.from_numpy(rng.random((2, len(self.lengths))))
        batch = (self.lengths * (1 + 0.2 * jitter)).argsort().split(self.counts)[rng.permutation(len(self))[index]]
        has_share = rank < len(batch)
        share = batch[rank::ranks] if has_share else batch[:1]
        rows, real = padded_rows(self.starts[share], self.lengths[share], _SHORTEST)
        counted = real & (torch.arange(len(rows))[:, None] >= self.run_ins[share]) & has_share
        return Minibatch(rows, counted, 2 * torch.pi * angles[share])
