"""Fits the covariance that a filter gives out to the errors that it makes. No estimate changes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ke.engines.base import Values
from ke.engines.batched import Batched
from ke.engines.choice import EngineName
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.bfgs import BFGS
from ke.filters.metrics import gate, mahalanobis
from ke.filters.noise import positive_definite
from ke.filters.parameters import Parameters, Second, second_size
from ke.filters.smoother import with_smoothed_states
from ke.filters.tracing import shared_graph
from ke.filters.units import GROUPS, Units

_SAMPLE, _ITERATIONS = 2000, 30
_FREEDOM = 5  # of the Student-t likelihood, so that a few wild steps do not decide the shape
_FEWEST_STARTS, _FEWEST_COASTING = 50, 20
_MISSES, _WIDEST = 0.05, 1.12


def calibrated(fitted: Fitted, dataset: Dataset, least_squares: Parameters, engine: EngineName = "auto") -> Fitted:
    """The shape comes from the likelihood, and the size from the share of steps inside the 95% gate.

    Without truth, the errors are those from states that the Kalman filter with that noise finds plausible.
    """
    if dataset.system.by_likelihood:
        dataset = with_smoothed_states(dataset, least_squares.to(dataset.tracks.states.device), drawn=True)
        dataset = replace(dataset, system=replace(dataset.system, scoring="truth"))
    system, device = dataset.system, dataset.tracks.states.device
    Q, R, P0 = positive_definite(least_squares.to(device), system).noise
    second = Second(Q, Q.new_ones(system.n), Q.new_tensor([1, 0, 0]), _first_covariance(dataset, P0), Q, R)
    runner = replace(fitted, second=second).runner(dataset, engine)

    def carries(values: Values) -> tuple[Tensor, ...]:
        """The errors, P, C and the recent corrections, at the scored rows."""
        found = runner.carries(dataset, fitted.parameters.to(device), None, ("x", "P", "memory"), **values)
        kept = found["memory"][dataset.rows, -second_size(system.n) :]
        C, recent = kept[:, : system.n**2].unflatten(1, Q.shape), kept[:, system.n**2 :]
        return dataset.errors(found["x"]), found["P"][dataset.rows], C, recent

    values = {"calibration": Q.new_ones(system.n), **second._asdict()}
    # Each pass gives one more number of the level: how large corrections are, and then the mean of their logs.
    small = 0.05 * _typical(_corrections(carries(values)[3], system.n)[:, system.position].sum(1, keepdim=True))[0]
    values["C_level"] = torch.stack([small, small.log() + 2, 0 * small])
    values["C_level"][1] += carries(values)[3][:, -2].median()
    errors, P, _, recent = carries(values)
    units, measured = Units.of(dataset), dataset.measured[dataset.rows]
    rows = measured if measured.any() else ~measured
    # A long video says no more about the next one than a short one does.
    weights = 1 / units.sizes.double()[units.of_row] ** (units.name == GROUPS)
    steps = _Steps(dataset, errors[rows], weights[rows].to(device), units.of_row[rows].to(device))
    values |= _Shape(steps, P[rows], recent[rows], values["C_level"]).fitted()
    if (~measured).sum() >= _FEWEST_COASTING:
        steps = _Steps(dataset, errors[~measured], *(part[~measured].to(device) for part in (weights, units.of_row)))
        still, moving = (carries(values | {"C_Q": level * Q})[2][~measured] for level in (0.0, 1.0))
        levels = (10 ** (exponent / 4) for exponent in range(-12, 25))  # C is linear in the level of Q
        values["C_Q"] = Q * next((q for q in levels if steps.shortfall(still + q * (moving - still)) <= 1), 1e6)
    scales = tuple(values.pop("calibration").tolist())
    return replace(fitted, calibration=scales, second=Second(**{name: part.cpu() for name, part in values.items()}))


def _first_covariance(dataset: Dataset, P0: Tensor) -> Tensor:
    """Of a track's first state. With few tracks, any row stands for a start. P0 fills in what has no truth."""
    tracks = dataset.tracks
    errors = wrapped(tracks.states - dataset.latest_measurements(), dataset.system.state_periods)
    errors = errors[tracks.starts if len(tracks) >= _FEWEST_STARTS else dataset.measured]
    counts, errors = (~errors.isnan()).sum(0), errors.nan_to_num()
    errors = errors / counts.clamp(min=1).sqrt()
    moments = errors.T @ errors
    variances = torch.where(moments.diagonal() > 0, moments.diagonal(), P0.diagonal())
    return 0.98 * moments + (variances - 0.98 * moments.diagonal()).diag()


class _Steps:
    """Errors, and how far a covariance is from holding them."""

    def __init__(self, dataset: Dataset, errors: Tensor, weights: Tensor, units: Tensor) -> None:
        self.system, self.position = dataset.system, list(dataset.system.position)
        self.errors, self.weights, self._units = errors, weights, units

    def shortfall(self, C: Tensor, components: list[int] | None = None) -> float:
        """The factor that C lacks for its gate on these components, by default the position.

        The gate errs on the wide side by the standard error of its share, which matters where units are few. That is
        bounded, or with heavy tails a few more steps would widen it many times.
        """
        components = components or self.position
        squares = mahalanobis(self.errors[:, components], C[:, components][:, :, components])[0]
        known = ~squares.isnan()
        squares, order = squares[known].sort(descending=True)
        weights, units = self.weights[known][order], self._units[known][order]
        weights = weights / weights.sum()
        misses = (weights.cumsum(0) <= _MISSES).double() - _MISSES
        allowed = _MISSES, _MISSES - units.bincount(weights * misses).norm().item()
        exact, wide = (squares[weights.cumsum(0) > share][0].item() for share in allowed)
        return min(wide, _WIDEST * exact) / gate(len(components))


class _Shape:
    """The weights of the three terms of `protocol.error_covariance`, as one vector that is zero at a plain guess."""

    def __init__(self, steps: _Steps, P: Tensor, recent: Tensor, level: Tensor) -> None:
        self._steps, self._columns, self._level = steps, {"P": P, "recent": recent}, level
        self._graph = shared_graph("error_covariance", steps.system, second=True)
        errors, self._known = _typical(steps.errors.square()), ~steps.errors.isnan().all(0)
        own, moves = _typical(P.diagonal(dim1=1, dim2=2).abs()), _typical(_corrections(recent, steps.system.n))
        # A component without truth has its own variance alone, scaled as those of the others must be.
        ratios = errors / own
        errors = torch.where(self._known, errors, own * ratios[self._known].log().mean().exp())
        share = torch.where(self._known, 1 / 3, 1e-6).to(P)
        self._guess = torch.stack([(1 - 2 * share) * errors / own, share * errors / moves, share * errors]).sqrt()

    def _values(self, vector: Tensor) -> Values:
        n, known = len(self._known), self._known.to(vector)
        own, reach, floor = self._guess * (known * vector[: 3 * n].view(3, n)).exp()
        factor = floor[:, None] * (torch.diag(torch.ones_like(floor)) + vector[3 * n : -1].view(n, n).tril(-1))
        level = torch.cat([self._level[:2], (2 * vector[-1:]).sigmoid()])  # at 1, C scales as the corrections do
        return {"calibration": own, "C_reach": reach, "C_floor": factor @ factor.T, "C_level": level}

    def _covariances(self, values: Values, rows: Tensor | slice = slice(None)) -> Tensor:
        columns = {name: column[rows] for name, column in self._columns.items()}
        return Batched(self._graph, values, columns["P"].device).on_rows(columns)["error_covariance"]

    def fitted(self) -> Values:
        steps, known = self._steps, self._known.nonzero()[:, 0].tolist()
        places = (torch.arange(_SAMPLE).to(steps.weights) + 0.5) / _SAMPLE * steps.weights.sum()
        rows = torch.searchsorted(steps.weights.cumsum(0), places)
        with torch.inference_mode(False), torch.enable_grad():
            vector = self._guess.new_zeros(len(self._known) * (len(self._known) + 3) + 1, requires_grad=True)
            errors, optimizer = steps.errors[rows].clone(), BFGS(vector, 2e-3, 3)

            def loss() -> Tensor:
                C = self._covariances(self._values(vector), rows)
                total = _surprise(errors, C, steps.position) + 0.3 * _surprise(errors, C, known)
                total = total + 2e-3 * vector.square().sum()  # a term that tells nothing here still may on other data
                # Above all the corrections, which can follow a log that is rougher than this one.
                total = total + 0.05 * vector[:-1].view(-1, len(self._known))[1].clamp(max=0).square().sum()
                (vector.grad,) = torch.autograd.grad(total, vector)
                return total

            while len(optimizer.losses) < _ITERATIONS and not optimizer.converged:
                optimizer.step(loss)
        values = self._values(vector.detach())
        C, sizes = self._covariances(values), torch.ones_like(self._guess[0])
        for components in [steps.position, *([i] for i in known if i not in steps.position)]:
            lacking = steps.shortfall(C, components)
            sizes[components] = math.sqrt(lacking) if 0 < lacking < math.inf else 1.0
        factors = {"calibration": sizes, "C_reach": sizes, "C_floor": sizes.outer(sizes)}
        return {name: part * factors.get(name, 1) for name, part in values.items()}


def _corrections(recent: Tensor, n: int) -> Tensor:
    """Each component's mean squared correction."""
    return recent[:, : n * n : n + 1]


def _typical(values: Tensor) -> Tensor:
    """For each column: near its median, but above zero."""
    values = values.masked_fill(values.isinf(), torch.nan)
    sizes = (values.nanmedian(0).values + 1e-3 * values.nanmean(0)).nan_to_num()
    return torch.where(sizes > 0, sizes, 1e-12 * sizes.max()).clamp(min=1e-100)


def _surprise(errors: Tensor, C: Tensor, components: list[int]) -> Tensor:
    """The mean negative log likelihood, up to a constant."""
    rows = ~errors[:, components].isnan().any(1)
    squares, volumes = mahalanobis(errors[rows][:, components], C[rows][:, components][:, :, components])
    return ((_FREEDOM + len(components)) * (squares / _FREEDOM).log1p() + volumes).sum() / (2 * len(errors))
