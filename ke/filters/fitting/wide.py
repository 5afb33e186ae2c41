"""The wide part of a fit. The error is flat wherever a noise is far too large or small, so no gradient leads out."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ke import interrupts
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitting.fit import Effort, Ends, Point, fit
from ke.filters.fitting.prior import Prior, strength
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner

_DECADES = (-8, -6, -4, -3, -2, -1, 1, 2, 3, 4, 6)  # by which the variances of a matrix or of a block are tried
_WORTH_A_JUMP = 0.01  # of the error. A smaller gain is left to the gradient, which stays near a start that is good
_TRIAL = Effort(iterations=8, tolerance=1e-3, patience=3)
_RESTARTS = 2
_SAMPLE = 12_000  # rows, which are enough to tell starts and decades apart


def fit_widely(
    runner: Runner,
    dataset: Dataset,
    prior: Prior,
    effort: Effort,
    starts: Sequence[Parameters],
    ends: Ends | None = None,
) -> Point:
    """Scans the levels of noise from each start, fits each briefly, and then fits the best to its end.

    The filter's constants begin as they are written. Raises Refused if it fails from every start.
    """
    dataset = runner.to_fit_on(dataset)
    sample = dataset.sample(_SAMPLE)
    written = prior.centre.Q.new_tensor([number.value for number in runner.numbers])
    points = [Point(noise, written) for noise in starts]
    best = min(points, key=partial(_cost, runner, sample, prior, 0.0))
    cost = partial(_cost, runner, sample, prior, strength(dataset, runner.losses(dataset, *best)))
    # R's blocks are left to the gradient: there may be dozens, and their residuals tell them within a decade.
    blocks = prior.blocks[prior.matrices != 1].unique()
    groups = [prior.matrices == 0, prior.matrices == 1, *(prior.blocks == block for block in blocks)]
    points = [_scanned(point, groups, cost) for point in points if point is best or math.isfinite(cost(point))]
    if len(points) > 1:
        points = [fit(runner, sample, point, _TRIAL, prior) for point in points]
    best = fit(runner, dataset, min(points, key=cost), effort, prior, ends)
    # A fit on a small log can end in a poor valley, or where its line search is stuck. Going on costs little there.
    for _ in range(_RESTARTS if sample is dataset and runner.name != "torch" else 0):
        last, best = best, fit(runner, dataset, _scanned(best, groups, cost), effort, prior, ends)
        if cost(best) > cost(last) - _WORTH_A_JUMP:
            return min(last, best, key=cost)
    return best


def at_best_level(runner: Runner, dataset: Dataset, prior: Prior, point: Point) -> Point:
    """With only the level of Q scanned, for a start that must be cheap."""
    return _scanned(point, [prior.matrices == 0], partial(_cost, runner, runner.to_fit_on(dataset), prior, 0.0))


def _scanned(point: Point, groups: list[Tensor], cost: partial[float]) -> Point:
    """With each group of the variances in turn at its best decade."""
    lowest = cost(point)
    for chosen in groups:
        interrupts.check()
        options = [point._replace(parameters=_scaled(point.parameters, 10.0 ** (k * chosen))) for k in _DECADES]
        least, place = min((cost(option), place) for place, option in enumerate(options))
        if least < lowest - _WORTH_A_JUMP:
            point, lowest = options[place], least
    return point


def _scaled(parameters: Parameters, factors: Tensor) -> Parameters:
    """With a factor on each variance of Q, R and P0, and the same correlations."""
    roots = factors.double().sqrt().split([len(matrix) for matrix in parameters.noise])
    Q, R, P0 = (matrix * root.outer(root) for matrix, root in zip(parameters.noise, roots, strict=True))
    return Parameters(Q, R, P0, parameters.model)


@torch.no_grad()
def _cost(runner: Runner, dataset: Dataset, prior: Prior, pull: float, point: Point) -> float:
    try:
        error = runner.mean_squared_error(dataset, *point).clamp(min=1e-300)
    except Refused:
        return math.inf
    return (error.log() + pull * prior.distance(point.parameters).square().sum()).nan_to_num(math.inf).item() / 2
