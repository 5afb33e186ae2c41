"""RMSE with its standard error, paired tests between methods, and the consistency of a covariance (NEES)."""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.units import Units

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


def summarize(squared_errors: Tensor, units: Units) -> dict[str, float | None]:
    squared_errors = squared_errors.detach().cpu()
    rmse = squared_errors.mean().sqrt().item()
    spread = units.standard_error(squared_errors)
    stderr = None if spread is None else spread / (2 * rmse) if rmse else 0.0
    return {"rmse": rmse, "stderr": stderr, "mean_error": squared_errors.sqrt().mean().item()}


def summarize_logs(losses: Tensor, units: Units) -> dict[str, float | None]:
    score, spread = losses.mean().exp().item(), units.standard_error(losses)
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


def compare(losses: Tensor, reference: Tensor, units: Units, are_logs: bool = False) -> dict[str, float | None]:
    """The share of the reference's RMSE or score that a method saves, and the paired z-score. Positive is better."""
    ours, theirs = losses.detach().cpu(), reference.detach().cpu()
    spread = units.standard_error(theirs - ours)
    gain = 1 - (ours.mean() / theirs.mean()).sqrt().item() if theirs.any() else None
    gain = 1 - (ours - theirs).mean().exp().item() if are_logs else gain
    return {"gain": gain, "z": (theirs - ours).mean().item() / spread if spread else None}
