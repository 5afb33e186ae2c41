"""Fitting any filter: its constants together with Q, R and P0."""

import torch
from torch import Tensor

from ke.engines.base import Engine
from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.factors import Factors
from ke.filters.noise import Noise, is_regular, positive_definite

_DAMPING = 0.02  # the curvature assumed for a parameter that the tracks say nothing about
_MOST_INDEPENDENT = 100
_TINY = 1e-300


def log_rmse(engine: Engine, dataset: Dataset, parameters: Factors) -> Tensor:
    """The loss. Its logarithm has no units, so one tolerance serves all data."""
    return (engine.mean_squared_error(dataset, *parameters()) + _TINY).log() / 2


def fit(
    engine: Engine, dataset: Dataset, noise: Noise, constants: Tensor, iterations: int, tolerance: float, patience: int
) -> tuple[Noise, Tensor]:
    """Raises Refused if the filter fails at its starting values."""
    if not is_regular(noise):
        noise = positive_definite(noise, dataset.system)
    with torch.inference_mode(False), torch.enable_grad():
        parameters = Factors(noise, constants)
        optimizer = BFGS(parameters.vector, tolerance, patience)
        _start_from_tracks(optimizer, engine, dataset, parameters)
        descend(optimizer, engine, dataset, parameters, iterations)
        noise, constants = parameters()
    return noise.detach(), constants.detach()


def descend(optimizer: BFGS, engine: Engine, dataset: Dataset, parameters: Factors, iterations: int) -> None:
    def closure() -> Tensor:
        loss = log_rmse(engine, dataset, parameters)
        vector = parameters.vector
        vector.grad = torch.autograd.grad(loss, vector)[0] if loss.requires_grad else torch.zeros_like(vector)
        return loss

    for _ in range(iterations):
        optimizer.step(closure)
        if optimizer.converged:
            break


def _start_from_tracks(optimizer: BFGS, engine: Engine, dataset: Dataset, parameters: Factors) -> None:
    """The spread of the tracks' gradients estimates the Hessian, which saves about two iterations in three."""
    noise, constants = parameters()
    by_track = engine.by_track(dataset, noise, constants)
    if by_track is None:
        return
    errors, gradients = by_track
    values = torch.cat([*(matrix.flatten() for matrix in noise), constants])
    basis = torch.eye(len(values), dtype=values.dtype)
    (jacobian,) = torch.autograd.grad(values, parameters.vector, basis, is_grads_batched=True)
    total = errors.sum() + _TINY
    gradients = gradients @ jacobian / (2 * total)
    # As in Gauss-Newton, if a track held that many independent errors.
    independent = min(len(dataset.rows) / len(errors), _MOST_INDEPENDENT)
    hessian = independent * (gradients / (errors / total).clamp(min=1e-9)[:, None]).T @ gradients
    inverse, _ = torch.linalg.inv_ex(hessian + _DAMPING * torch.eye(len(hessian)))
    if inverse.isfinite().all():
        optimizer.start((total / len(dataset.rows)).log().item() / 2, gradients.sum(0), inverse)
