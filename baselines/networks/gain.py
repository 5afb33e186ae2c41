"""KalmanNet's layers: architecture 2 of Revach et al. (2022)."""

import torch
from torch import Tensor, nn

Hidden = tuple[Tensor, Tensor, Tensor]


def _dense(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, outputs), nn.ReLU(inplace=True))


class Gain(nn.Module):
    """Three GRUs, which stand for Q, the state's covariance Σ and the innovation's S, and give the gain."""

    def __init__(self, n: int, m: int, input_width: int, gain_width: int, input_features: int = 0) -> None:
        super().__init__()
        self.n, self.m = n, m
        width = gain_width * (n * n + m * m)
        self.from_update = _dense(n, input_width * n)
        self.from_evolution = _dense(n, input_width * n)
        self.from_readings = _dense(2 * m + input_features, 2 * input_width * m)
        self.Q = nn.GRUCell(input_width * n, n * n)
        self.Sigma = nn.GRUCell(n * n + input_width * n, n * n)
        self.from_Sigma = _dense(n * n, m * m)
        self.S = nn.GRUCell(m * m + 2 * input_width * m, m * m)
        self.wide = _dense(n * n + m * m, width)
        self.out = nn.Linear(width, n * m)
        self.from_gain = _dense(m * m + n * m, n * n)
        self.posterior = _dense(2 * n * n, n * n)
        # Adam moves all weights at once, so without damping a wide layer would make the filter diverge.
        self.damping = 2 / width**0.5
        nn.init.zeros_(self.out.weight)
        nn.init.zeros_(self.out.bias)

    def start(self, tracks: int) -> Hidden:
        Q, S = (torch.eye(size).to(self.out.weight).flatten().expand(tracks, -1) for size in (self.n, self.m))
        return Q, torch.zeros_like(Q), S

    def forward(self, measurements: Tensor, evolution: Tensor, update: Tensor, hidden: Hidden) -> tuple[Tensor, Hidden]:
        """The gain as (tracks, n m), which is zero before training, and the next hidden states."""
        Q = self.Q(self.from_update(update), hidden[0])
        Sigma = self.Sigma(torch.cat([Q, self.from_evolution(evolution)], 1), hidden[1])
        S = self.S(torch.cat([self.from_Sigma(Sigma), self.from_readings(measurements)], 1), hidden[2])
        gain = self.out(self.wide(torch.cat([Sigma, S], 1))) * self.damping
        Sigma = self.posterior(torch.cat([Sigma, self.from_gain(torch.cat([S, gain], 1))], 1))
        return gain, (Q, Sigma, S)
