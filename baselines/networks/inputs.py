"""A problem's inputs as features of a network."""

import math

import torch
from torch import Tensor, nn

from ke.filters.system import System


class InputFeatures(nn.Module):
    """An angle is its cosine and its sine. Each feature is then centred and scaled on the training split."""

    centre: Tensor
    scale: Tensor

    def __init__(self, system: System) -> None:
        super().__init__()
        self.periods = system.input_periods or (0.0,) * system.k
        self.size = system.k + sum(map(bool, self.periods))
        for name, value in ("centre", 0.0), ("scale", 1.0):
            self.register_buffer(name, torch.full((self.size,), value, dtype=torch.float64), persistent=self.size > 0)

    def adapt(self, inputs: Tensor) -> None:
        if self.size:
            deviations, self.centre = torch.std_mean(self._unscaled(inputs), 0)
            self.scale = torch.where(deviations > 0, deviations, 1.0)

    def forward(self, inputs: Tensor) -> Tensor:
        """(..., k) -> (..., size), with outliers squashed."""
        return 3 * ((self._unscaled(inputs) - self.centre) / self.scale / 3).asinh()

    def _unscaled(self, inputs: Tensor) -> Tensor:
        columns = [inputs[..., :0]]
        for column, period in zip(inputs.split(1, -1), self.periods, strict=False):
            columns += [f(column * math.tau / period) for f in (torch.cos, torch.sin)] if period else [column]
        return torch.cat(columns, -1)
