"""The Rauch-Tung-Striebel smoother, on the estimates and covariances of any filter.

A discovered filter need not predict by F and Q. So its prediction comes from its own step, with a measurement that says
nothing. Where its next P shows that it has used more process noise than that, as in a manoeuvre, some of Q is added.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ke.engines.base import Values
from ke.engines.batched import Batched
from ke.engines.choice import EngineName
from ke.errors import Refused
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates, Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.tracing import CARRY, Conditions, Seen, shared_graph, signature, trace_protocol
from ke.filters.unfiltered import unfiltered

_USELESS = 1e12  # times R
_LEVELS, _HALVINGS = (1e-5, 1e5), 12  # of the process noise, as a factor on Q
_SLOW = 0.6  # the share of the calibration's constant part that is taken for a slow error, which no smoother removes
_OTHERS = "A Kalman filter can always smooth: fit one with --method okf."


class Chain(NamedTuple):
    """At each row: the posterior, and the next row's prior with the F and Q that lead to it."""

    x: Tensor
    P: Tensor
    prior: Tensor
    F: Tensor
    Q: Tensor


class Smoother:
    """Row t of its estimates is state t. A filter that cannot smooth is refused, with the reason."""

    def __init__(self, fitted: Fitted, engine: EngineName = "auto") -> None:
        self._fitted, self._engine, self._is_kalman = fitted, engine, fitted.source == KALMAN_STEP[fitted.task]
        if fitted.source == unfiltered(fitted).source:
            raise Refused(f"this filter only passes the measurements on, so it has nothing to smooth by. {_OTHERS}")
        if fitted.task == "nsp" and not self._is_kalman:
            raise Refused("this filter gives out predictions alone, and smoothing needs estimates: fit with --task se")
        self._own = replace(
            fitted.uncalibrated(), source=KALMAN_STEP["se"] if self._is_kalman else fitted.source, task="se"
        )
        self._runners: dict[tuple, Runner] = {}

    @torch.no_grad()
    def __call__(self, dataset: Dataset) -> Estimates:
        data, system = replace(dataset, task="se"), dataset.system
        carries = self._runner(self._own, data).carries(data, self._parameters(data), None, CARRY)
        carries["P"] = (carries["P"] + carries["P"].mT) / 2
        chain = self._chain(data, carries)
        x, P = backward(chain, data.tracks.lengths)
        self._check(data, chain, x, P)
        if system.state_periods:
            centres = x.new_tensor(system.state_centres)
            x = centres + wrapped(x - centres, system.state_periods)
        return Estimates(x, self._calibrated(data, P))

    def _parameters(self, data: Dataset) -> Parameters:
        return self._fitted.parameters.to(data.tracks.states.device)

    def _runner(self, fitted: Fitted, data: Dataset) -> Runner:
        key = fitted.task, fitted.second is None, data.conditions
        if key not in self._runners:
            self._runners[key] = fitted.runner(data, self._engine)
        return self._runners[key]

    def _chain(self, data: Dataset, carries: Values) -> Chain:
        x, P = carries["x"], carries["P"]
        later = {name: values.roll(-1, 0) for name, values in data.sequences.columns.items()}
        F, Q, prior = self._motion(data, x, later)
        if self._is_kalman:
            return Chain(x, P, prior, F, Q)
        moved, (own_x, own_P) = F @ P @ F.mT, self._own_prediction(data, later | carries, prior)
        H = data.system.evaluate("sensor_matrix", x=x, u=data.inputs, z=data.latest_channels).roll(-1, 0)
        noise, volume = _positive_part(own_P - moved, moved), _unmeasured(P.roll(-1, 0), H)
        level = _level(lambda q: _unmeasured(moved + noise + q * Q, H) - volume, H)
        return Chain(x, P, torch.where(own_x.isfinite().all(1, keepdim=True), own_x, prior), F, noise + level * Q)

    def _motion(self, data: Dataset, x: Tensor, columns: Values) -> tuple[Tensor, ...]:
        """F, Q and f(x), by the model."""
        conditions, parameters = Conditions(timed=data.system.timed), self._parameters(data)._asdict()
        graphs = (shared_graph(name, data.system, "se", conditions) for name in ("move", "moved"))
        found = (Batched(graph, parameters, x.device).on_rows(columns | {"x": x}, check=False) for graph in graphs)
        return tuple(values for outputs in found for values in outputs.values())

    def _own_prediction(self, data: Dataset, columns: Values, prior: Tensor) -> list[Tensor]:
        """The x and P that the step makes of no measurement or, if it needs one, of a useless one."""
        source, parameters = self._own.filter_source, self._parameters(data)
        seen: Seen = "none" if "seen" in signature(source.text, data.system).asks else "all"
        graph = trace_protocol("step", data.system, "se", data.conditions._replace(seen=seen), source).only("x", "P")
        z = data.system.evaluate("observed", parameters.model, x=prior, u=columns["u"])
        useless = parameters._replace(R=parameters.R * (_USELESS if seen == "all" else 1))._asdict()
        return list(Batched(graph, useless, z.device).on_rows(columns | {"z": z}, check=False).values())

    def _check(self, data: Dataset, chain: Chain, x: Tensor, P: Tensor) -> None:
        if not (x.isfinite().all() and (P.diagonal(dim1=1, dim2=2) >= 0).all()):
            raise Refused(f"this filter cannot smooth, as its own P is no covariance on this log. {_OTHERS}")
        rows, model = data.tracks.time_of_row > 0, self._parameters(data).model

        def misses(states: Tensor) -> Tensor:
            expected = data.system.evaluate("observed", model, x=states, u=data.inputs)
            return wrapped(data.tracks.observations - expected, data.system.measurement_periods)[rows].abs()

        if not self._is_kalman and rows.sum() > 30:
            smoothed, predicted = (misses(states).nanmedian(0).values for states in (x, chain.prior.roll(1, 0)))
            if (smoothed > 2 * predicted + 1e-9 * self._parameters(data).R.diagonal().sqrt()).any():
                cause = "its own P does not describe its gain, so the track would stray from the measurements"
                raise Refused(f"this filter cannot smooth, as {cause}. {_OTHERS}")

    def _calibrated(self, dataset: Dataset, P: Tensor) -> Tensor:
        """Each variance that the filter gives out falls by the factor that smoothing takes off its own."""
        fitted = self._fitted
        if fitted.calibration is None:
            return P
        data = replace(dataset, task=fitted.task)
        both = (each.estimates(data, self._runner(each, data)).P for each in (fitted, fitted.uncalibrated()))
        given, own = (C.diagonal(dim1=1, dim2=2).roll(data.ahead, 0) for C in both)  # type: ignore[union-attr]
        if data.ahead:  # a first row has no prediction, so the second's stands in
            starts = data.tracks.starts
            given[starts], own[starts] = (values.roll(-1, 0)[starts] for values in (given, own))
        factors = (given / own).nan_to_num(1.0, 1.0).abs().sqrt()
        P, shrunk = (
            P * factors[:, :, None] * factors[:, None],
            (1 - P.diagonal(dim1=1, dim2=2) / own).clamp(0, 1).sqrt(),
        )
        return P + _SLOW * fitted.second.C_floor.to(P) * shrunk[:, :, None] * shrunk[:, None] if fitted.second else P


def backward(chain: Chain, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """x' = x + G (next x' - prior), with G = P Fᵀ (F P Fᵀ + Q)⁻¹. P' is in a form that keeps it semidefinite."""
    predicted, cross = chain.F @ chain.P @ chain.F.mT + chain.Q, chain.F @ chain.P
    G, singular = torch.linalg.solve_ex(predicted, cross)
    if (
        singular := (singular != 0) & predicted.isfinite().flatten(1).all(1)
    ).any():  # a component that is known exactly
        G[singular] = torch.linalg.pinv(predicted[singular], hermitian=True) @ cross[singular]
    G = G.mT
    A = torch.eye(len(G[0])).to(G) - G @ chain.F
    rest = A @ chain.P @ A.mT + G @ chain.Q @ G.mT
    x, P, prior, gains, rests = (values.cpu().numpy().copy() for values in (chain.x, chain.P, chain.prior, G, rest))
    ends = lengths.cumsum(0)[lengths.argsort(descending=True)].numpy() - 1  # so that those still running come first
    with np.errstate(all="ignore"):
        for back, count in enumerate(len(lengths) - lengths.bincount().cumsum(0).numpy()[1:-1], 1):
            t = ends[:count] - back
            x[t] += (gains[t] @ (x[t + 1] - prior[t])[..., None])[..., 0]
            P[t] = rests[t] + gains[t] @ P[t + 1] @ gains[t].swapaxes(1, 2)
    return torch.from_numpy(x).to(G), torch.from_numpy(P).to(G)


def with_smoothed_states(dataset: Dataset, noise: Parameters, drawn: bool = False) -> Dataset:
    """With a Kalman smoother's estimates in place of the truth, or the measurements if that fails.

    `drawn` states scatter about them as the truth does, so that any estimate is as far from them as from the truth.
    """
    states = dataset.latest_measurements()
    with contextlib.suppress(Refused):
        states, P = Smoother(Fitted(KALMAN_STEP["se"], noise, dataset.system, "se"))(dataset)
        if drawn and P is not None:
            normal = torch.randn(states.shape, generator=torch.Generator().manual_seed(0), dtype=states.dtype)
            factors = torch.linalg.cholesky_ex(P).L.nan_to_num()
            states = states + (factors @ normal.to(states)[..., None])[..., 0]
    return replace(dataset, tracks=replace(dataset.tracks, states=states))


def _positive_part(matrices: Tensor, like: Tensor) -> Tensor:
    """Without their negative eigenvalues, in the units of those covariances. Zero for one that is not finite."""
    deviations = like.diagonal(dim1=1, dim2=2).abs().sqrt() + 1e-100
    units = deviations[:, :, None] * deviations[:, None]
    values, vectors = torch.linalg.eigh(((matrices + matrices.mT) / (2 * units)).nan_to_num(0.0, 0.0, 0.0))
    return vectors * values.clamp(min=0)[:, None] @ vectors.mT * units


def _unmeasured(P: Tensor, H: Tensor) -> Tensor:
    """The log volume of P once H x is known. An update leaves it as it is, whatever its R."""
    whole, measured = (torch.linalg.cholesky_ex(C) for C in (P, H @ P @ H.mT))
    volume = whole.L.diagonal(dim1=1, dim2=2).log().sum(1) - measured.L.diagonal(dim1=1, dim2=2).log().sum(1)
    return volume.masked_fill((whole.info != 0) | (measured.info != 0), -torch.inf)


def _level(excess: Callable[[Tensor], Tensor], H: Tensor) -> Tensor:
    """For each row, the factor on Q at which a rising function is zero. The least if all of the state is read."""
    low, high = (H.new_full((len(H), 1, 1), level) for level in _LEVELS)
    if H.shape[1] >= H.shape[2]:
        return low
    for _ in range(_HALVINGS):
        middle = (low * high).sqrt()
        is_short = (excess(middle) < 0)[:, None, None]
        low, high = torch.where(is_short, middle, low), torch.where(is_short, high, middle)
    return low
