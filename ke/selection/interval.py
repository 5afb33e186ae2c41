"""How sure a gain is. It is measured on the test split, which has had no part in any fit or choice."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special
from torch import Tensor

from ke.filters.units import Units

_DRAWS = 2000
_UPPER = 0.95  # the quantile at which a 90% interval ends


class Gain(NamedTuple):
    """The share of the other filter's RMSE or score that is saved, and its 90% interval."""

    gain: float
    low: float
    high: float


def gain_over(ours: Tensor, theirs: Tensor, units: Units, are_logs: bool = False) -> Gain:
    """From the losses at each scored row, by the bootstrap over units, which allows for a few that dwarf the rest.

    With few units the bootstrap's interval is too narrow, so it is widened as Student's t widens a Gaussian one.
    """
    count = len(units)
    draws = np.vstack([np.ones(count), np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _DRAWS)])
    own, other = (draws @ units.sums(losses).clamp(max=1e250).numpy() for losses in (ours, theirs))
    if are_logs:
        log_ratios = (own - other) / (draws @ units.sizes.numpy())
    else:
        log_ratios = (np.log(own + 1e-50) - np.log(other + 1e-50)) / 2
    freedom, measured = max(count - 1, 1), log_ratios[0]
    widening = math.sqrt(count / freedom) * special.stdtrit(freedom, _UPPER) / special.ndtri(_UPPER)
    ends = measured + widening * (np.quantile(log_ratios[1:], [_UPPER, 1 - _UPPER]) - measured)
    return Gain(*(1 - math.exp(min(ratio, 300)) for ratio in (measured, *ends)))
