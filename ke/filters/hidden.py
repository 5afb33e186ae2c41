"""The first variances of components that have no truth, such as a bias."""

import torch
from torch import Tensor

from ke.filters.dataset import Dataset

_DRIFT_STEPS = 100  # in which such a component drifts as far as it is uncertain at the start


def hidden_variances(data: Dataset, states: Tensor, known: Tensor, Q: Tensor, R: Tensor) -> tuple[Tensor, Tensor]:
    """Their diagonal of Q and of P0. `states` holds them as `start` gives them, and Q and R are the errors then left.

    Each starts as uncertain as it would have to be to explain, by itself, the errors of what it moves or is measured
    by. One that shows in neither starts with a variance of 1.
    """
    system, z, u = data.system, data.latest_channels, data.inputs
    F = system.evaluate("motion_matrix", x=states, control=u).square().nanmean(0).fill_diagonal_(0.0)
    H = system.evaluate("sensor_matrix", x=states, u=u, z=z).square().nanmean(0)
    slopes, errors = torch.cat([F, H]), torch.cat([Q.diagonal(), R.diagonal()])
    spreads, waiting = torch.zeros_like(Q[0]), ~known
    for _ in range(system.n):  # one may move another that has no truth, as an acceleration does a velocity
        needed = torch.where((slopes > 0) & (errors[:, None] > 0), errors[:, None] / slopes, torch.inf).amin(0)
        found = waiting & needed.isfinite()
        spreads, waiting = torch.where(found, needed, spreads), waiting & ~found
        errors[: system.n] = torch.where(found, spreads / _DRIFT_STEPS, errors[: system.n])
    spreads = torch.where(waiting, 1.0, spreads)
    return spreads / _DRIFT_STEPS, spreads
