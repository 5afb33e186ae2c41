"""The one rule for what to ship: the least error and, near a tie, the simpler filter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from ke.filters.fitted import Fitted
from ke.selection.held_out import Errors, HeldOut
from ke.selection.rows import SHIPPABLE

Option = TypeVar("Option")


class Tuned(NamedTuple):
    """The filter of a row."""

    fitted: Fitted
    errors: Errors  # infinite for a filter that must not be shipped
    note: str = ""  # why it must not, as a sentence that follows the row's name


def choose(errors: Mapping[Option, float], tie: float) -> Option:
    """Of options from simple to complex, the first whose error is within that share of the least."""
    least = min(errors.values())
    return next(option for option, error in errors.items() if error <= least * (1 + tie))


def best_row(rows: Mapping[str, Errors], held_out: HeldOut) -> str:
    return choose({name: rows[name].held_out for name in SHIPPABLE if name in rows}, held_out.tie)


def recommendation(rows: Mapping[str, Errors], held_out: HeldOut, only: str | None = None) -> dict[str, Any]:
    """The best row and what it was chosen by, in plain values for a checkpoint.

    A method that fits `only` one row ships that, and the best row is then given as `preferred` if it is another.
    """
    errors = {name: own.held_out for name, own in rows.items() if math.isfinite(own.held_out)}
    best = best_row(rows, held_out)
    found = {"choice": only or best, "held_out": {"rmse": errors, **held_out.summary()}}
    is_behind = only and choose({only: rows[only].held_out, best: rows[best].held_out}, held_out.tie) != only
    return found | {"preferred": best} if is_behind else found
