"""The pull of a fit toward a plain start, which is as strong as the data is scarce.

A fit minimizes log RMSE + λ/2 |r|², where r is its distance from the plain start in standard deviations of a Gaussian
prior. N independent Gaussian errors have the log likelihood -N log RMSE, and they leave log RMSE with a variance of
1 / 2N. So λ = 1 / N is twice that variance, which is measured across the units of the data.
"""

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.fitting.factors import Factors
from ke.filters.noise import positive_definite, without_outliers
from ke.filters.parameters import Parameters
from ke.filters.units import Units

# The prior's standard deviations. The first three are of the log of a variance: the part that it shares with its
# whole matrix, the part that it shares with its block, and its own.
MATRIX_SPREAD, BLOCK_SPREAD, VARIANCE_SPREAD = 4.0, 3.0, 0.35
# This one is for the norm of a row's correlations, so each correlation of a larger matrix gets a tighter prior.
CORRELATION_SPREAD = 0.1
CONSTANT_SPREAD = 1.5  # of the log of a filter's constant, around the value that the fit began with
MODEL_SPREAD = 1.0  # of a model's constant, as a share of its written value


def blocks_of(dataset: Dataset) -> Tensor:
    """For each variance of Q, R and P0, the number of its block.

    A block is the position, one of its derivatives, or the channels that read one of those. Anything else is a block by
    itself, and so is a component without truth, since its noise starts as a guess.
    """
    system, n = dataset.system, dataset.system.n
    state, reads = np.arange(n), np.array(system.H) != 0
    for block in system.derivatives():
        state[list(block)] = block[0]
    channels = np.where(reads.sum(1) == 1, state[reads.argmax(1)], n + np.arange(system.m))
    known = dataset.tracks.has_truth.any(0).numpy()
    if system.by_likelihood:
        known = np.isin(np.arange(n), np.concatenate(system.derivatives()))
    state = np.where(known, state, n + np.arange(n))
    return torch.from_numpy(np.concatenate([3 * state, 3 * channels + 1, 3 * state + 2]))


def strength(dataset: Dataset, losses: Tensor) -> float:
    """λ, from a filter's losses at the scored rows. No row counts as more than one independent error."""
    spread = Units.of(dataset).standard_error(losses) or 0.0
    relative = spread if dataset.system.by_likelihood else spread / (2 * losses.mean().item() or 1)
    return max(2 * relative**2, 1 / len(losses))


class Prior:
    """Its centre is the noise of `kf`, less what a few outliers decide: their part in R, and correlations of axes."""

    def __init__(self, kf: Parameters, dataset: Dataset, pulls: bool = True) -> None:
        """Unless it `pulls`, it only gives a fit its starts and its blocks."""
        system, device, self._pulls = dataset.system, dataset.tracks.states.device, pulls
        self.least_squares = positive_definite(kf.to(device), system)
        Q, R, P0, model = without_outliers(self.least_squares, dataset) or self.least_squares
        axis = connected_components(np.array(system.F) != 0, directed=False)[1]
        same_axis = Q.new_tensor(axis[:, None] == axis)
        self.centre = Parameters(Q * same_axis, R.diagonal().diag(), P0 * same_axis, model)
        self.blocks = blocks_of(dataset).to(device)
        self.matrices = torch.repeat_interleave(torch.tensor([system.n, system.m, system.n])).to(device)
        covariance = sum(
            spread**2 * (labels[:, None] == labels).double()
            for spread, labels in (
                (MATRIX_SPREAD, self.matrices),
                (BLOCK_SPREAD, self.blocks),
                (VARIANCE_SPREAD, torch.arange(len(self.blocks), device=device)),
            )
        )
        self._whitening = torch.linalg.inv(torch.linalg.cholesky(covariance))
        self._pairs = tuple((self.matrices[:, None] == self.matrices).tril(-1).nonzero().T)
        others = (self.matrices.bincount()[self.matrices] - 1).double()
        self._correlation_spreads = CORRELATION_SPREAD / others[self._pairs[0]].sqrt()
        self._model_scales = torch.where(model == 0, 1.0, model.abs())
        self._origin = self._coordinates(self.centre)

    def distance(self, parameters: Parameters, factors: Factors | None = None) -> Tensor:
        """r. With `factors`, it also has how far they have moved the filter's constants."""
        moves = [] if factors is None else [factors.growth_of_constants / CONSTANT_SPREAD]
        return torch.cat([self._coordinates(parameters) - self._origin, *moves]) * self._pulls

    def _coordinates(self, parameters: Parameters) -> Tensor:
        joint, (rows, columns) = torch.block_diag(*parameters.noise), self._pairs
        variances = joint.diagonal()
        correlations = joint[rows, columns] / (variances[rows] * variances[columns]).sqrt()
        model = ((parameters.model - self.centre.model) / self._model_scales).asinh()
        return torch.cat(
            [self._whitening @ variances.log(), correlations / self._correlation_spreads, model / MODEL_SPREAD]
        )
