"""How much of Q, R and P0 a fit may change. Few independent tracks can only tell a few numbers."""

from enum import IntEnum

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.parameters import Parameters
from ke.filters.system import System


class Capacity(IntEnum):
    MATRICES = 1
    BLOCKS = 2
    VARIANCES = 3
    FULL = 4

    @property
    def text(self) -> str:
        level = "one fitted level for each"
        texts = f"{level} of Q, R and P0", f"{level} block of Q, R and P0", f"{level} variance", "full matrices"
        return texts[self - 1]


def levels(capacity: Capacity, dataset: Dataset) -> Tensor | None:
    """For each variance of Q, R and P0, the number of the level that scales it. None if correlations are fitted too.

    A block is the position, one of its derivatives, or the channels that read one of those. Anything else is a block by
    itself. A component without truth always has its own levels, since its noise starts as a guess.
    """
    system, n, m = dataset.system, dataset.system.n, dataset.system.m
    if capacity == Capacity.FULL:
        return None
    state, channels = np.arange(n), n + np.arange(m)
    if capacity == Capacity.BLOCKS:
        for block in system.derivatives():
            state[list(block)] = block[0]
        reads = np.array(system.H) != 0
        channels = np.where(reads.sum(1) == 1, state[reads.argmax(1)], channels)
    elif capacity == Capacity.MATRICES:
        state, channels = np.full(n, -1), np.zeros(m, int)
    known = dataset.tracks.has_truth.any(0).numpy()
    if system.by_likelihood:
        known = np.isin(np.arange(n), np.concatenate(system.derivatives()))
    state = np.where(known, state, n + np.arange(n))
    return torch.from_numpy(np.concatenate([3 * state, 3 * channels + 1, 3 * state + 2]))


def starting_noise(least_squares: Parameters, system: System, capacity: Capacity) -> Parameters:
    """Without correlations between axes, unless the fit can mend them: on a real log a few outliers decide them."""
    if capacity == Capacity.FULL:
        return least_squares
    axis = connected_components(np.array(system.F) != 0, directed=False)[1]
    Q, R, P0, model = least_squares
    same = Q.new_tensor(axis[:, None] == axis)
    return Parameters(Q * same, R.diagonal().diag(), P0 * same, model)
