"""When a search ends, besides Lightning's own epochs, steps and time."""

import math
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.callbacks import Timer

from evolution.counters import Counters


@dataclass(frozen=True)
class Budget:
    candidates: int | None
    tokens: int | None

    def is_spent(self, counters: Counters) -> bool:
        return counters.attempts >= (self.candidates or math.inf) or counters.all_tokens >= (self.tokens or math.inf)

    def requests_left(self, counters: Counters, children: int) -> int | None:
        """How many more requests the budget allows, if each gives that many children. None for no limit."""
        return None if self.candidates is None else math.ceil((self.candidates - counters.attempts) / children)


def is_out_of_time(trainer: Any) -> bool:
    """Whether Lightning's timer will stop the run after this step."""
    return any((timer.time_remaining() or 0) < 0 for timer in trainer.callbacks if isinstance(timer, Timer))
