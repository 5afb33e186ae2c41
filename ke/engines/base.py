"""What an engine does: it scans graphs over many sequences of rows, and knows nothing of what they mean."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ke.errors import Refused
from ke.language.graph import Graph, Hazard, Shape

Values = dict[str, Tensor]


@dataclass(frozen=True, eq=False)
class Recurrence:
    """`start` makes the carry from a sequence's first row, and `step` from each later row and the carry before.

    `loss` gives one number from a row and the carry that it led to. Each graph reads its inputs by name, from the
    carry, the columns and the parameters.
    """

    start: Graph
    step: Graph
    loss: Graph
    parameters: dict[str, Shape]


@dataclass(frozen=True, eq=False)
class Sequences:
    """One after the other. Each column has a leading axis of rows."""

    columns: Values
    lengths: Tensor  # on the CPU

    @property
    def device(self) -> torch.device:
        return next(iter(self.columns.values())).device


class Engine(ABC):
    """The methods raise Refused if any row meets a hazard."""

    name: str

    def __init__(self, recurrence: Recurrence) -> None:
        self.recurrence = recurrence

    @abstractmethod
    def scan(self, sequences: Sequences, parameters: Values, names: Sequence[str]) -> Values:
        """These parts of the carry, at every row."""

    @abstractmethod
    def total_loss(self, sequences: Sequences, parameters: Values) -> Tensor:
        """Differentiable in the parameters."""

    @abstractmethod
    def by_sequence(self, sequences: Sequences, parameters: Values) -> tuple[Tensor, Tensor] | None:
        """Each sequence's loss, and its gradient in the parameters, flattened and joined.

        None if an operation has no derivative.
        """


def moved(values: Values, device: torch.device | str) -> Values:
    return {name: tensor.to(device) for name, tensor in values.items()}


def failure(hazard: Hazard) -> Refused:
    return Refused(f"fails on the data: {hazard.reason}", hazard.line)
