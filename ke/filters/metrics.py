"""RMSE with its standard error, paired tests between methods, and the consistency of a covariance (NEES)."""

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.tracks import latest_rows

_FEWEST_UNITS = 20
QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


def units_of(dataset: Dataset, steps: int = 0) -> Tensor:
    """The independent unit that each scored row belongs to: its track or, where tracks are few, a block of time.

    An outage is one event, so it stays in the block in which it begins. `steps` counts those of other splits in too.
    """
    track = dataset.tracks.track_of_row[dataset.rows]
    if len(dataset.tracks) < _FEWEST_UNITS:
        last_measured = latest_rows(dataset.measured[:, None])[dataset.rows, 0]
        place = torch.searchsorted(dataset.rows, last_measured) - torch.searchsorted(track, track)
        size = track.bincount()[track]
        blocks = (size * _FEWEST_UNITS // max(steps, len(track))).clamp(min=1)
        track = track * _FEWEST_UNITS + place * blocks // size
    return track.unique(return_inverse=True)[1]


def summarize(squared_errors: Tensor, units: Tensor) -> dict[str, float | None]:
    squared_errors = squared_errors.detach().cpu()
    rmse = squared_errors.mean().sqrt().item()
    spread = _standard_error(squared_errors, units)
    stderr = None if spread is None else spread / (2 * rmse) if rmse else 0.0
    return {"rmse": rmse, "stderr": stderr, "mean_error": squared_errors.sqrt().mean().item()}


def summarize_logs(losses: Tensor, units: Tensor) -> dict[str, float | None]:
    score, spread = losses.mean().exp().item(), _standard_error(losses, units)
    return {"score": score, "stderr": None if spread is None else score * spread}


def quantiles(squared_errors: Tensor) -> dict[str, float]:
    values = np.quantile(squared_errors.detach().cpu().sqrt().numpy(), QUANTILES)
    return dict(zip(map(str, QUANTILES), values.tolist(), strict=True))


def consistency(dataset: Dataset, x: Tensor, P: Tensor) -> dict[str, float | None]:
    """The position's NEES per dimension, which is 1 for a consistent P, and the share of steps in its 95% gate.

    A step whose P is not positive definite has no NEES, and counts as outside.
    """
    position = list(dataset.system.position)
    squares, _ = mahalanobis(dataset.errors(x)[:, position], P[dataset.rows][:, position][:, :, position])
    steps, squares = len(squares), squares[squares.isfinite()]
    return {
        "nees": squares.mean().item() / len(position) if len(squares) else None,
        "in_gate": (squares <= gate(len(position))).sum().item() / steps,
        "indefinite": 1 - len(squares) / steps,
    }


def gate(dimensions: int) -> float:
    """The eᵀ P⁻¹ e that 95% of Gaussian errors stay below."""
    return float(special.chdtri(dimensions, 0.05))


def mahalanobis(errors: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
    """eᵀ P⁻¹ e and log det P for each row. The first is infinite where P is not positive definite."""
    factors, failures = torch.linalg.cholesky_ex((P + P.mT) / 2)
    squares = torch.linalg.solve_triangular(factors, errors[..., None], upper=False).square().sum((1, 2))
    return squares.masked_fill(failures != 0, torch.inf), 2 * factors.diagonal(dim1=1, dim2=2).log().sum(1)


def compare(losses: Tensor, reference: Tensor, units: Tensor, are_logs: bool = False) -> dict[str, float | None]:
    """The share of the reference's RMSE or score that a method saves, and the paired z-score. Positive is better."""
    ours, theirs = losses.detach().cpu(), reference.detach().cpu()
    spread = _standard_error(theirs - ours, units)
    gain = 1 - (ours.mean() / theirs.mean()).sqrt().item() if theirs.any() else None
    gain = 1 - (ours - theirs).mean().exp().item() if are_logs else gain
    return {"gain": gain, "z": (theirs - ours).mean().item() / spread if spread else None}


def _standard_error(values: Tensor, units: Tensor) -> float | None:
    """The standard error of the mean, when units are independent but the rows within a group are not."""
    count = int(units.max()) + 1
    if count < 2:
        return None
    residuals = values.new_zeros(count).index_add(0, units, values - values.mean())
    return math.sqrt(count / (count - 1)) * math.hypot(*residuals.tolist()) / len(values)
