"""Fitting any filter: its constants together with Q, R and P0."""

from collections.abc import Callable

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.capacity import Capacity, levels
from ke.filters.fitting.factors import Factors
from ke.filters.noise import is_regular, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner

_DAMPING = 0.05  # the curvature assumed for a parameter that the tracks say nothing about
_MOST_INDEPENDENT = 100
_STEEPEST = 10  # a track's slope in the logarithm of its error counts up to this, or this many times the median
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
    ends: Callable[[list[float], int], bool] | None = None,
    keeps_model: bool = False,
) -> tuple[Parameters, Tensor]:
    """Raises Refused if the filter fails at its start. `ends` may stop it, from the losses and the passes so far."""
    if not is_regular(parameters):
        parameters = positive_definite(parameters, dataset.system)
    with torch.inference_mode(False), torch.enable_grad():
        factors = Factors(parameters, dataset.system, constants, runner.ceilings)
        optimizer, loss = BFGS(factors.vector, tolerance, patience), _Loss(runner, dataset, factors)
        directions = factors.directions(levels(capacity, dataset))  # those of the model come last
        loss.start(optimizer, directions[:, : directions.shape[1] - keeps_model * len(parameters.model)])
        _descend(optimizer, loss, iterations, ends)
        parameters, constants = factors()
    return parameters.detach(), constants.detach()


def score_test(
    runner: Runner, dataset: Dataset, parameters: Parameters, constants: Tensor, tested: Tensor
) -> float | None:
    """How sure the tracks are of a slope in the `tested` constants that no other number can follow, as a chi-squared.

    It is the part of a column of ones that their gradients explain, beyond the others'. None if the engine has none.
    """
    if not (found := runner.by_track(dataset, parameters, constants)) or not found[1].isfinite().all():
        return None
    gradients = found[1] / found[1].norm(dim=0).clamp(min=_TINY)
    tested = torch.cat([tested.new_zeros(gradients.shape[1] - len(tested)), tested])

    def explained(columns: Tensor) -> float:
        gram, sums = columns.T @ columns, columns.sum(0)
        return (sums @ torch.linalg.solve(gram + 1e-6 * torch.eye(len(gram), device=gram.device), sums)).item()

    return explained(gradients) - explained(gradients[:, ~tested])


def descend(optimizer: BFGS, runner: Runner, dataset: Dataset, factors: Factors, iterations: int) -> None:
    _descend(optimizer, _Loss(runner, dataset, factors), iterations)


def _descend(
    optimizer: BFGS, loss: "_Loss", iterations: int, ends: Callable[[list[float], int], bool] | None = None
) -> None:
    for _ in range(iterations):
        optimizer.step(loss)
        if optimizer.converged or (ends and ends(optimizer.losses, loss.passes)):
            break


class _Loss:
    """A closure for BFGS. A filter that feeds back on itself can be chaotic on a few tracks, whose gradients would
    then drown all others. So where the engine gives each track's gradient, the steepest are cut down.
    """

    def __init__(self, runner: Runner, dataset: Dataset, factors: Factors) -> None:
        self._runner, self._dataset, self._factors = runner, dataset, factors
        self.passes = 0
        self._scales: Tensor | None = None  # how far each value moves with the vector

    def __call__(self) -> Tensor:
        vector, self.passes = self._factors.vector, self.passes + 1
        if self._scales is not None and (found := self._by_track()):
            values, errors, gradients = found
            (vector.grad,) = torch.autograd.grad(values, vector, self._cut(errors, gradients).sum(0))
            return self._of(errors)
        loss = log_rmse(self._runner, self._dataset, self._factors)
        vector.grad = torch.autograd.grad(loss, vector)[0] if loss.requires_grad else torch.zeros_like(vector)
        return loss

    def start(self, optimizer: BFGS, directions: Tensor) -> None:
        """BFGS never leaves the directions that its first inverse Hessian spans.

        The spread of the tracks' gradients estimates the Hessian, which saves about two iterations in three.
        """
        if found := self._by_track():
            values, errors, gradients = found
            basis = torch.eye(len(values), dtype=values.dtype, device=values.device)
            (jacobian,) = torch.autograd.grad(values, self._factors.vector, basis, is_grads_batched=True)
            self._scales = jacobian.norm(dim=1)
            gradients, shares = self._cut(errors, gradients) @ jacobian, errors / (errors.sum() + _TINY)
            # As in Gauss-Newton, if a track held that many independent errors.
            independent, slopes = min(len(self._dataset.rows) / len(errors), _MOST_INDEPENDENT), gradients @ directions
            hessian = independent * (slopes / shares.clamp(min=1e-9)[:, None]).T @ slopes
            damping = _DAMPING * torch.eye(len(hessian), device=hessian.device)
            inverse = directions @ torch.linalg.inv_ex(hessian + damping)[0] @ directions.T
            if inverse.isfinite().all():
                return optimizer.start(self._of(errors).item(), gradients.sum(0), inverse)
        optimizer.allowed = directions @ directions.T

    def _by_track(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The values that the filter reads, each track's squared errors, and its share of the loss's gradient."""
        parameters, constants = self._factors()
        if not (found := self._runner.by_track(self._dataset, parameters, constants)):
            return None
        values = torch.cat([*(part.flatten() for part in parameters), constants])
        return values, found[0], found[1] / (2 * (found[0].sum() + _TINY))

    def _cut(self, errors: Tensor, gradients: Tensor) -> Tensor:
        assert self._scales is not None
        slopes = (gradients * self._scales).norm(dim=1) * errors.sum() / (errors + _TINY)
        return gradients * (_STEEPEST * slopes.median().clamp(min=1) / slopes).nan_to_num(1.0).clamp(max=1)[:, None]

    def _of(self, errors: Tensor) -> Tensor:
        return (errors.sum() / len(self._dataset.rows) + _TINY).log() / 2
