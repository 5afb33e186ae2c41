"""An engine of the CPU, for sequences that lie on another device."""

import weakref
from collections.abc import Sequence

from torch import Tensor

from ke.engines.base import Engine, Sequences, Values, moved

_copies: weakref.WeakKeyDictionary[Sequences, Sequences] = weakref.WeakKeyDictionary()


class OnHost(Engine):
    """The sequences are copied once, and the parameters and results at each call."""

    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.recurrence)
        self._engine, self.name = engine, engine.name

    def scan(self, sequences: Sequences, parameters: Values, names: Sequence[str]) -> Values:
        return moved(self._engine.scan(*_copied(sequences, parameters), names), sequences.device)

    def total_loss(self, sequences: Sequences, parameters: Values) -> Tensor:
        return self._engine.total_loss(*_copied(sequences, parameters)).to(sequences.device)

    def by_sequence(self, sequences: Sequences, parameters: Values) -> tuple[Tensor, Tensor] | None:
        found = self._engine.by_sequence(*_copied(sequences, parameters))
        return found and (found[0].to(sequences.device), found[1].to(sequences.device))


def _copied(sequences: Sequences, parameters: Values) -> tuple[Sequences, Values]:
    if sequences not in _copies:
        _copies[sequences] = Sequences(moved(sequences.columns, "cpu"), sequences.lengths)
    return _copies[sequences], moved(parameters, "cpu")
