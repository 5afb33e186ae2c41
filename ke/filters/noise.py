"""Q, R and P0, and their least-squares estimates."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ke.errors import InputError
from ke.filters.dataset import Dataset
from ke.filters.protocol import couplings
from ke.filters.system import System
from ke.filters.tracks import Tracks


class Noise(NamedTuple):
    Q: Tensor
    R: Tensor
    P0: Tensor

    def to(self, device: torch.device | str) -> "Noise":
        return Noise(*(matrix.to(device) for matrix in self))

    def detach(self) -> "Noise":
        return Noise(*(matrix.detach().clone() for matrix in self))


def least_squares(system: System, tracks: Tracks) -> Noise:
    states, starts = tracks.states, tracks.starts
    first_errors = states[starts] - system.first_state(tracks.observations[starts])
    if first_errors.isnan().any(-1).all():  # a track could have started at any row
        first_errors = states - system.first_state(Dataset(system, "se", tracks).latest_channels())
    first_errors = _complete(first_errors, 1, "first steps")
    return Noise(
        _covariance(_moves(system, tracks), "pairs of steps"),
        _measurement_noise(tracks.observations - system.observe(states), system.partial),
        first_errors.T @ first_errors / len(first_errors),
    )


def _moves(system: System, tracks: Tracks) -> Tensor:
    """What F does not explain, as for one step."""
    states, later = tracks.states, tracks.time_of_row[1:] > 0
    if not system.timed:
        return (states[1:] - system.moved(states[:-1]))[later]
    spans = Dataset(system, "se", tracks).spans[1:]
    depth = sum((power.any(1) for power in couplings(np.array(system.F))), np.zeros(system.n))
    moves = (states[1:] - system.moved(states[:-1], spans)) / spans[:, None] ** spans.new_tensor(depth + 0.5)
    moves, spans = moves[later], spans[later.to(spans.device)]
    usual = ((spans - 1).abs() <= 0.5) & ~moves.isnan().any(-1)  # scaling a very short step magnifies rounding
    return moves[usual] if usual.sum() > 2 * system.n else moves


def _measurement_noise(errors: Tensor, partial: bool) -> Tensor:
    if not partial:
        return _covariance(errors, "measurements")
    # Each variance uses all measurements of its channel. Correlations come from whole measurements, which keeps R definite.
    spreads = torch.cat([_covariance(channel, "measurements of a channel")[0] for channel in errors.split(1, 1)]).sqrt()
    whole = errors[~errors.isnan().any(-1)]
    correlations = torch.corrcoef(whole.T).nan_to_num() if len(whole) > 10 * len(spreads) else spreads.diag() * 0
    return correlations.fill_diagonal_(1.0) * spreads.outer(spreads)


def _covariance(rows: Tensor, what: str) -> Tensor:
    return torch.cov(_complete(rows, 2, what).T).reshape(rows.shape[1], rows.shape[1])


def _complete(rows: Tensor, fewest: int, what: str) -> Tensor:
    rows = rows[~rows.isnan().any(-1)]
    if len(rows) < fewest:
        raise InputError(f"the training split has too few {what} with a known true state to estimate the noise")
    return rows


def is_regular(noise: Noise) -> bool:
    """Whether no variance is zero, or so near it that it must be rounding error."""
    variances = torch.cat([matrix.diagonal() for matrix in noise])
    return bool(variances.min() > 1e-24 * variances.max())


def positive_definite(noise: Noise, system: System) -> Noise:
    """A start for fitting. A zero variance has no gradient, so each is raised a little, in the data's own units."""
    Q, R, P0 = noise
    F, H = Q.new_tensor(system.F), Q.new_tensor(system.H)
    state = (Q + F @ P0 @ F.T).diagonal()
    state = torch.where(state > 1e-12 * state.max(), state, state.max().clamp(min=1e-12))
    measurement = (R + H @ Q @ H.T).diagonal()
    measurement = torch.where(measurement > 1e-12 * state.max(), measurement, state.max())
    floors = (state, measurement, state)
    return Noise(
        *(M + torch.diag(1e-3 * (M.diagonal() + 1e-2 * floor)) for M, floor in zip(noise, floors, strict=True))
    )
