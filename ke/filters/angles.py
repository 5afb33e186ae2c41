"""Differences on the circle, for tensors of data. The protocol has the same for one row."""

from collections.abc import Sequence

from torch import Tensor


def wrapped(differences: Tensor, periods: Sequence[float]) -> Tensor:
    """(..., size), with each angle at most half a turn from zero. A period of 0 marks what is no angle."""
    if not any(periods):
        return differences
    turns, divisors = differences.new_tensor(periods), differences.new_tensor([period or 1.0 for period in periods])
    return differences - turns * (differences.detach() / divisors).round()
