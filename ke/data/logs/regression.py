"""Linear regression for logs, where some rows are wild and neighbouring rows are alike."""

from typing import NamedTuple

import numpy as np

_SURE = 4  # standard errors


class Fit(NamedTuple):
    values: np.ndarray
    sure: np.ndarray  # whether each is far from zero, with only the blocks taken as independent
    residuals: np.ndarray


def spread(values: np.ndarray, centre: float | None = None) -> np.ndarray:
    """Each column's deviation from the centre, by default its median, as the bulk of the rows shows it."""
    if not len(values):  # NumPy would give the same with a warning
        return np.full(values.shape[1:], np.nan)
    return np.median(np.abs(values - (np.median(values, axis=0) if centre is None else centre)), axis=0) / 0.6745


def robust_fit(design: np.ndarray, target: np.ndarray, blocks: np.ndarray) -> Fit:
    """By reweighted least squares, with Cauchy's weights."""
    sizes = np.sqrt((design**2).mean(axis=0)) + 1e-100
    design, weights = design / sizes, np.ones(len(target))
    for _ in range(8):
        values = np.linalg.pinv(design.T @ (weights[:, None] * design), hermitian=True) @ design.T @ (weights * target)
        residuals = target - design @ values
        weights = 1 / (1 + (residuals / (2.4 * spread(residuals, 0.0) + 1e-100)) ** 2)
    scores = np.column_stack([np.bincount(blocks, weights * residuals * column) for column in design.T])
    slopes = weights * (2 * weights - 1)  # of each weighted residual, for the sandwich estimate of the errors
    errors = np.linalg.norm(scores @ np.linalg.pinv(design.T @ (slopes[:, None] * design), hermitian=True), axis=0)
    return Fit(values / sizes, np.abs(values) > _SURE * errors, residuals)
