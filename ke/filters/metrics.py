"""RMSE with its standard error, paired tests between methods, and the consistency of a covariance (NEES)."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ke.filters.dataset import Dataset

_FEWEST_GROUPS = 20
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


def groups_of(dataset: Dataset) -> Tensor:
    """The independent unit that each scored row belongs to: its track or, where tracks are few, a block of time."""
    track = dataset.tracks.track_of_row[dataset.rows]
    if len(dataset.tracks) < _FEWEST_GROUPS:
        block = torch.arange(len(track)) - torch.searchsorted(track, track)
        track = track * _FEWEST_GROUPS + block // math.ceil(len(track) / _FEWEST_GROUPS)
    return track.unique(return_inverse=True)[1]


def summarize(squared_errors: Tensor, groups: Tensor) -> dict[str, float | None]:
    squared_errors = squared_errors.detach().cpu()
    rmse = squared_errors.mean().sqrt().item()
    spread = _standard_error(squared_errors, groups)
    stderr = None if spread is None else spread / (2 * rmse) if rmse else 0.0
    return {"rmse": rmse, "stderr": stderr, "mean_error": squared_errors.sqrt().mean().item()}


def quantiles(squared_errors: Tensor) -> dict[str, float]:
    values = np.quantile(squared_errors.detach().cpu().sqrt().numpy(), QUANTILES)
    return dict(zip(map(str, QUANTILES), values.tolist(), strict=True))


def consistency(dataset: Dataset, x: Tensor, P: Tensor) -> dict[str, float | None]:
    """The position's NEES per dimension, which is 1 for a consistent P, and the share of steps in its 95% gate.

    A step whose P is not positive definite has no NEES, and counts as outside.
    """
    position = list(dataset.system.position)
    errors, P = dataset.errors(x)[:, position], P[dataset.rows][:, position][:, :, position]
    factors, failures = torch.linalg.cholesky_ex((P + P.mT) / 2)
    squares = torch.linalg.solve_triangular(factors, errors[..., None], upper=False).square().sum((1, 2))
    squares = squares[(failures == 0) & squares.isfinite()]
    return {
        "nees": squares.mean().item() / len(position) if len(squares) else None,
        "in_gate": (squares <= special.chdtri(len(position), 0.05)).sum().item() / len(errors),
        "indefinite": 1 - len(squares) / len(errors),
    }


def compare(squared_errors: Tensor, reference: Tensor, groups: Tensor) -> dict[str, float | None]:
    """The share of the reference's RMSE that a method saves, and the paired z-score. Positive is better."""
    ours, theirs = squared_errors.detach().cpu(), reference.detach().cpu()
    spread = _standard_error(theirs - ours, groups)
    gain = 1 - (ours.mean() / theirs.mean()).sqrt().item() if theirs.any() else None
    return {"gain": gain, "z": (theirs - ours).mean().item() / spread if spread else None}


def _standard_error(values: Tensor, groups: Tensor) -> float | None:
    """The standard error of the mean, when groups are independent but the rows within a group are not."""
    count = int(groups.max()) + 1
    if count < 2:
        return None
    residuals = values.new_zeros(count).index_add(0, groups, values - values.mean())
    return math.sqrt(count / (count - 1)) * math.hypot(*residuals.tolist()) / len(values)
