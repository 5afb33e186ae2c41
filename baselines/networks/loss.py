"""The training loss: the protocol's squared error, and a little of that of the rest of the state."""

import torch
from torch import Tensor

from baselines.networks.windows import Minibatch
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted

_REST = 0.1  # without it, nothing would make a network estimate what is not scored


class Loss:
    """In units of a Kalman filter's error, so that clipping means the same on any data."""

    def __init__(self, train: Dataset, kalman: Fitted, kalman_estimates: Tensor, minibatches: int) -> None:
        states, n = train.tracks.states, train.system.n
        targets = torch.full_like(states, torch.nan)
        targets[train.rows] = states[train.rows + train.ahead]
        self.known, self.targets = ~targets.isnan(), targets.nan_to_num()
        # Q keeps a component that is read exactly from taking over.
        self.periods = train.system.state_periods
        units = train.errors(kalman_estimates).square().nanmean(0).nan_to_num() + kalman.parameters.Q.diagonal().to(
            states
        )
        self.position = list(train.system.position)
        self.weights = _REST / max(n - len(self.position), 1) / units
        self.weights[self.position] = 1 / units[self.position].sum()
        # Not each minibatch's own count, or the rows of short tracks would weigh more.
        self.rows = len(train.rows) / minibatches

    def __call__(self, estimates: Tensor, batch: Minibatch) -> tuple[Tensor, Tensor]:
        """The loss, and the position's mean squared error. Over the ranks' shares of a minibatch, both add up."""
        counted = self.known[batch.rows] & batch.counted.to(estimates.device)[..., None]
        errors = wrapped(estimates - self.targets[batch.rows], self.periods)
        squares = torch.where(counted, errors, 0.0).square().sum((0, 1)) / self.rows
        return squares @ self.weights, squares[self.position].sum().detach()
