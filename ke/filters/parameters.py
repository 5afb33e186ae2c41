"""What is fitted beside a filter's own constants."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

Noise = tuple[Tensor, Tensor, Tensor]


class Parameters(NamedTuple):
    Q: Tensor
    R: Tensor
    P0: Tensor
    model: Tensor = torch.zeros(0, dtype=torch.float64)  # the model's constants, in the order of its text

    @property
    def noise(self) -> Noise:
        return self.Q, self.R, self.P0

    def to(self, device: torch.device | str) -> "Parameters":
        return Parameters(*(values.to(device) for values in self))

    def detach(self) -> "Parameters":
        return Parameters(*(values.detach().clone() for values in self))

    def to_dict(self) -> dict[str, Any]:
        return self.to("cpu").detach()._asdict()
