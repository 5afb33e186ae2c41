"""Fitting any filter: its constants together with Q, R and P0."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ke import interrupts
from ke.filters.dataset import Dataset
from ke.filters.fitting.bfgs import BFGS
from ke.filters.fitting.factors import Factors
from ke.filters.fitting.prior import Prior, strength
from ke.filters.noise import is_regular, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.units import BLOCKS_OF_TIME, Units

_DAMPING = 0.05  # the curvature assumed for a parameter that the tracks say nothing about
_MOST_INDEPENDENT = 100
_STEEPEST = 10  # a track's slope in the logarithm of its error counts up to this, or this many times the median
_TINY = 1e-300

Ends = Callable[[list[float], int], bool]  # from the log RMSE at each iteration and the passes so far


class Point(NamedTuple):
    parameters: Parameters
    constants: Tensor  # the filter's own


class Effort(NamedTuple):
    """A fit ends when `patience` iterations together gain less than `tolerance`, which is a share of the error."""

    iterations: int
    tolerance: float
    patience: int


def log_rmse(runner: Runner, dataset: Dataset, factors: Factors) -> Tensor:
    """The loss. Its logarithm has no units, so one tolerance serves all data."""
    return (runner.mean_squared_error(runner.to_fit_on(dataset), *factors()) + _TINY).log() / 2


def fit(
    runner: Runner,
    dataset: Dataset,
    start: Point,
    effort: Effort,
    prior: Prior | None = None,
    ends: Ends | None = None,
    levels: Tensor | None = None,
) -> Point:
    """Raises Refused if the filter fails at its start.

    `ends` may stop it early. `levels` gives each variance of Q, R and P0 the number of a group. With it, the fit
    only scales each group by one factor.
    """
    if not is_regular(start.parameters):
        start = start._replace(parameters=positive_definite(start.parameters, dataset.system))
    with torch.inference_mode(False), torch.enable_grad():
        factors = Factors(start.parameters, dataset.system, start.constants, runner.ceilings)
        optimizer = BFGS(factors.vector, effort.tolerance, effort.patience)
        loss = _Loss(runner, dataset, factors, prior)
        loss.start(optimizer, factors.directions(levels))
        _descend(optimizer, loss, effort.iterations, ends)
        parameters, constants = factors()
    return Point(parameters.detach(), constants.detach())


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


def _descend(optimizer: BFGS, loss: "_Loss", iterations: int, ends: Ends | None = None) -> None:
    errors = [loss.log_rmse]
    for _ in range(iterations):
        interrupts.check()
        optimizer.step(loss)
        errors.append(loss.log_rmse)
        if optimizer.converged or (ends and ends(errors, loss.passes)):
            break


class _Loss:
    """A closure for BFGS. A filter that feeds back on itself can be chaotic on a few tracks, whose gradients would
    then drown all others. So where the engine gives each track's gradient, the steepest are cut down.
    """

    def __init__(self, runner: Runner, dataset: Dataset, factors: Factors, prior: Prior | None = None) -> None:
        self._runner, self._dataset, self._factors, self._prior = runner, runner.to_fit_on(dataset), factors, prior
        self._pull = 0.0  # the prior's λ, which `start` measures
        self.passes = 0
        self.log_rmse = torch.inf  # of the latest pass, without the prior's part
        self._scales: Tensor | None = None  # how far each value moves with the vector

    def __call__(self) -> Tensor:
        vector, point, self.passes = self._factors.vector, Point(*self._factors()), self.passes + 1
        penalty = self._distance(point).square().sum() / 2
        if self._scales is not None and (found := self._by_track(point)):
            values, errors, gradients = found
            error, linearized = self._of(errors), values @ self._cut(errors, gradients).sum(0)
        else:
            error = linearized = (self._runner.mean_squared_error(self._dataset, *point) + _TINY).log() / 2
        (vector.grad,) = torch.autograd.grad(linearized + penalty, vector)
        self.log_rmse = error.item()
        return error + penalty

    def start(self, optimizer: BFGS, directions: Tensor) -> None:
        """BFGS never leaves the directions that its first inverse Hessian spans.

        The spread of the tracks' gradients estimates the Hessian, which saves about two iterations in three.
        """
        vector, point = self._factors.vector, Point(*self._factors())
        found = self._by_track(point)
        if self._prior:
            self._pull = strength(self._dataset, self._losses(point, found[1] if found else None))
        if found:
            (values, errors, gradients), distance = found, self._distance(point)
            both = torch.cat([values, distance])
            basis = torch.eye(len(both), dtype=both.dtype, device=both.device)
            jacobians = torch.autograd.grad(both, vector, basis, is_grads_batched=True)[0]
            jacobian, of_prior = jacobians.split([len(values), len(distance)])
            self._scales, self.log_rmse = jacobian.norm(dim=1), self._of(errors).item()
            gradients, shares = self._cut(errors, gradients) @ jacobian, errors / (errors.sum() + _TINY)
            # As in Gauss-Newton, if a track held that many independent errors.
            independent = min(len(self._dataset.rows) / len(errors), _MOST_INDEPENDENT)
            hessian = independent * (gradients / shares.clamp(min=1e-9)[:, None]).T @ gradients + of_prior.T @ of_prior
            damping = _DAMPING * torch.eye(directions.shape[1], device=hessian.device)
            inverse = directions @ torch.linalg.inv_ex(directions.T @ hessian @ directions + damping)[0] @ directions.T
            if inverse.isfinite().all():
                loss = self.log_rmse + distance.square().sum().item() / 2
                return optimizer.start(loss, gradients.sum(0) + distance.detach() @ of_prior, inverse)
        optimizer.allowed = directions @ directions.T

    def _losses(self, point: Point, by_track: Tensor | None) -> Tensor:
        """The loss at each scored row. If units are whole tracks, each track's mean gives the same λ without a pass."""
        dataset = self._dataset
        if by_track is None or dataset.system.by_likelihood or Units.of(dataset).name == BLOCKS_OF_TIME:
            return self._runner.losses(dataset, *point)
        track = dataset.tracks.track_of_row[dataset.rows]
        return by_track.cpu()[track] / track.bincount()[track]

    def _distance(self, point: Point) -> Tensor:
        """Half its square is the prior's part of the loss."""
        if self._prior is None:
            return self._factors.vector[:0]
        return self._pull**0.5 * self._prior.distance(point.parameters, self._factors)

    def _by_track(self, point: Point) -> tuple[Tensor, Tensor, Tensor] | None:
        """The values that the filter reads, each track's squared errors, and its share of the loss's gradient."""
        if not (found := self._runner.by_track(self._dataset, *point)):
            return None
        values = torch.cat([*(part.flatten() for part in point.parameters), point.constants])
        return values, found[0], found[1] / (2 * (found[0].sum() + _TINY))

    def _cut(self, errors: Tensor, gradients: Tensor) -> Tensor:
        assert self._scales is not None
        slopes = (gradients * self._scales).norm(dim=1) * errors.sum() / (errors + _TINY)
        return gradients * (_STEEPEST * slopes.median().clamp(min=1) / slopes).nan_to_num(1.0).clamp(max=1)[:, None]

    def _of(self, errors: Tensor) -> Tensor:
        return (errors.sum() / len(self._dataset.rows) + _TINY).log() / 2
