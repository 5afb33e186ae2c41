"""Turns what went wrong on some track into a refusal of the filter."""

from torch import Tensor

from ke.errors import Refused
from ke.language.graph import Step


def raise_hazard(step: Step, flags: Tensor) -> None:
    """`flags` is (calls, hazards), in the order of time. The first one raised is the cause of any others."""
    if not flags.is_meta and flags.any():
        hazard = step.hazards[int(flags.nonzero()[0, 1])]
        raise Refused(f"fails on the data: {hazard.reason}", hazard.line)


def raise_unless_finite(estimates: Tensor) -> None:
    # The bound keeps squared errors finite too.
    if not estimates.is_meta and not (estimates.abs() < 1e100).all():
        raise Refused("fails on the data: an estimate is not finite")
