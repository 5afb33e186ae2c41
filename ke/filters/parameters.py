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


class Second(NamedTuple):
    """What the covariance that is given out is made of, beside the filter's own. `protocol.Setup` explains each."""

    C_floor: Tensor
    C_reach: Tensor
    C_level: Tensor
    C_first: Tensor
    C_Q: Tensor
    C_R: Tensor

    @classmethod
    def shapes(cls, n: int, m: int) -> dict[str, tuple[int, ...]]:
        return dict(zip(cls._fields, [(n, n), (n,), (3,), (n, n), (n, n), (m, m)], strict=True))


def second_size(n: int) -> int:
    """The numbers that it adds to the carry's memory."""
    return 2 * n * n + 2
