"""Fitting any filter: its constants together with Q, R and P0."""

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.capacity import Capacity, levels
from ke.filters.fitting.factors import Factors
from ke.filters.noise import is_regular, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner

_DAMPING = 0.02  # the curvature assumed for a parameter that the tracks say nothing about
_MOST_INDEPENDENT = 100
_TINY = 1e-300


def log_rmse(runner: Runner, dataset: Dataset, factors: Factors) -> Tensor:
    """The loss. Its logarithm has no units, so one tolerance serves all data."""
    return (runner.mean_squared_error(dataset, *factors()) + _TINY).log() / 2


def fit(
    runner: Runner,
    dataset: Dataset,
    parameters: Parameters,
    constants: Tensor,
    iterations: int,
    tolerance: float,
    patience: int,
    capacity: Capacity = Capacity.FULL,
) -> tuple[Parameters, Tensor]:
    """Raises Refused if the filter fails at its starting values."""
    if not is_regular(parameters):
        parameters = positive_definite(parameters, dataset.system)
    with torch.inference_mode(False), torch.enable_grad():
        factors = Factors(parameters, dataset.system, constants, runner.ceilings)
        optimizer = BFGS(factors.vector, tolerance, patience)
        _start(optimizer, runner, dataset, factors, factors.directions(levels(capacity, dataset)))
        descend(optimizer, runner, dataset, factors, iterations)
        parameters, constants = factors()
    return parameters.detach(), constants.detach()


def descend(optimizer: BFGS, runner: Runner, dataset: Dataset, factors: Factors, iterations: int) -> None:
    def closure() -> Tensor:
        loss = log_rmse(runner, dataset, factors)
        vector = factors.vector
        vector.grad = torch.autograd.grad(loss, vector)[0] if loss.requires_grad else torch.zeros_like(vector)
        return loss

    for _ in range(iterations):
        optimizer.step(closure)
        if optimizer.converged:
            break


def _start(optimizer: BFGS, runner: Runner, dataset: Dataset, factors: Factors, directions: Tensor) -> None:
    """BFGS never leaves the directions that its first inverse Hessian spans.

    The spread of the tracks' gradients estimates the Hessian, which saves about two iterations in three.
    """
    parameters, constants = factors()
    if by_track := runner.by_track(dataset, parameters, constants):
        errors, gradients = by_track
        values = torch.cat([*(part.flatten() for part in parameters), constants])
        basis = torch.eye(len(values), dtype=values.dtype)
        (jacobian,) = torch.autograd.grad(values, factors.vector, basis, is_grads_batched=True)
        total = errors.sum() + _TINY
        gradients = gradients @ jacobian / (2 * total)
        # As in Gauss-Newton, if a track held that many independent errors.
        independent, slopes = min(len(dataset.rows) / len(errors), _MOST_INDEPENDENT), gradients @ directions
        hessian = independent * (slopes / (errors / total).clamp(min=1e-9)[:, None]).T @ slopes
        inverse = directions @ torch.linalg.inv_ex(hessian + _DAMPING * torch.eye(len(hessian)))[0] @ directions.T
        if inverse.isfinite().all():
            return optimizer.start((total / len(dataset.rows)).log().item() / 2, gradients.sum(0), inverse)
    optimizer.allowed = directions @ directions.T
