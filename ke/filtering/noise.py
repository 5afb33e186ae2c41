"""Q, R and P0, and their least-squares estimates."""

from typing import NamedTuple

import torch
from torch import Tensor

from ke.data.system import System
from ke.data.tracks import Tracks
from ke.errors import InputError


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
    moves = (states[1:] - states[:-1] @ states.new_tensor(system.F).T)[tracks.time_of_row[1:] > 0]
    misreadings = tracks.observations - system.observe(states)
    first_errors = _complete(states[starts] - system.first_state(tracks.observations[starts]), 1, "first steps")
    return Noise(
        torch.cov(_complete(moves, 2, "pairs of steps").T).reshape(system.n, system.n),
        torch.cov(_complete(misreadings, 2, "readings").T).reshape(system.m, system.m),
        first_errors.T @ first_errors / len(first_errors),
    )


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
    reading = (R + H @ Q @ H.T).diagonal()
    reading = torch.where(reading > 1e-12 * state.max(), reading, state.max())
    floors = (state, reading, state)
    return Noise(
        *(M + torch.diag(1e-3 * (M.diagonal() + 1e-2 * floor)) for M, floor in zip(noise, floors, strict=True))
    )
