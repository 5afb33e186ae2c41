"""A constant gain that keeps a filter stable, for KalmanNet to start from."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ke.filters.parameters import Noise

_CANDIDATES = (0, 1, 3, 7, 15, 31)  # the Kalman filter's steps whose gains are tried, besides its last


def fixed_gain(F: Tensor, H: Tensor, noise: Noise, position: list[int], steps: int) -> tuple[Tensor, Tensor]:
    """Of the Kalman filter's gains, the one that does best if held for so many steps, and the mean prior P under it.

    The steady-state gain would not do: it is zero where Q is zero, and then never learns a track's velocity.
    """
    gains = [gain for gain, _, _ in _covariances(F, H, noise, steps)]
    best = []
    for gain in [gains[step] for step in _CANDIDATES if step < steps] + gains[-1:]:
        _, prior, posterior = map(torch.stack, zip(*_covariances(F, H, noise, steps, gain), strict=True))
        error = posterior.mean(0).diagonal()[position].sum().nan_to_num(torch.inf).item()
        grows = torch.linalg.eigvals(F - gain @ H @ F).abs().max().item() > 1 + 1e-6
        best.append(((grows, error), gain, prior.mean(0)))
    return min(best, key=lambda entry: entry[0])[1:]


def _covariances(
    F: Tensor, H: Tensor, noise: Noise, steps: int, fixed: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each step's gain, with P before and after it. Joseph's form holds for any gain."""
    Q, R, P = noise
    for _ in range(steps):
        prior = F @ P @ F.T + Q
        gain = torch.linalg.solve(H @ prior @ H.T + R, H @ prior).T if fixed is None else fixed
        kept = torch.eye(len(F)) - gain @ H
        P = kept @ prior @ kept.T + gain @ R @ gain.T
        yield gain, prior, P
