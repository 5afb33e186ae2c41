"""The problem's model: F, H, and what each component of the state is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ke.data.logs import limits
from ke.data.logs.names import find, listed, nearest, shown
from ke.errors import InputError
from ke.filters.protocol import couplings

ORDERS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}  # the blocks of the state
_RATES = ["velocity", "acceleration"]


@dataclass(frozen=True)
class Motion:
    F: np.ndarray  # of a named motion, for a step of 1
    H: np.ndarray
    named: bool
    given: list[int]  # the component that each column of the truth is
    rates: dict[int, int]  # for a component, the one that is its rate of change; positions come first
    names: list[str]
    score: tuple[int, ...]

    @property
    def kinematic(self) -> bool:
        return len(couplings(self.F)) < len(self.F)

    @property
    def derived(self) -> list[int]:
        return [j for j in self.rates.values() if j not in self.given]

    def transition(self, step: float) -> np.ndarray:
        return _polynomial(len(self.H), len(self.F) // len(self.H), step) if self.named else self.F


def build_motion(motion: str | dict[str, Any], truth: Sequence[str], observed: Sequence[str], score: Any) -> Motion:
    m = len(observed)
    n = ORDERS[motion] * m if isinstance(motion, str) else len(motion["F"])
    if max(n, m) > limits.STATE:
        raise InputError(
            f"the state has {n} components and a measurement {m}, but the limit is {limits.STATE} for each"
        )
    if isinstance(motion, str):
        F, H = _polynomial(m, ORDERS[motion], 1.0), np.eye(m, n)
        if len(truth) % m or len(truth) > n:
            whole = f", or {n} for the whole state" * (n > m)
            raise InputError(
                f"truth has {len(truth)} columns and observed has {m}, but {motion} needs {m} in truth, a position "
                f"for each measurement{whole}. For another sensor, give F and H."
            )
    else:
        F, H = np.array(motion["F"]), np.array(motion["H"])
        if F.shape != (n, n):
            raise InputError(f"F must be square, with shape ({n}, {n}) for its {n} rows, not {F.shape}")
        if H.shape != (m, n):
            raise InputError(
                f"H must have shape ({m}, {n}), for {m} observed columns and a state of {n}, not {H.shape}"
            )
        if not H.any(axis=1).all():
            raise InputError(f"row {H.any(axis=1).argmin() + 1} of H is all zeros, so it reads nothing")
    roots, rates = _chains(F)
    if not len(roots) <= len(truth) <= n:
        fewer = f", or {len(roots)} for its positions" * (len(roots) < n)
        raise InputError(f"F has shape ({n}, {n}), so truth needs {n} columns for the state{fewer}, not {len(truth)}")
    given = list(range(n)) if len(truth) == n else [*roots, *rates.values()][: len(truth)]
    names = state_names(F, dict(zip(given, truth, strict=True)))
    scored = tuple(_component(item, names) for item in score) if score else tuple(roots)
    if len(set(scored)) < len(scored):
        raise InputError("score names a component twice")
    return Motion(F, H, isinstance(motion, str), given, rates, names, scored)


def state_names(F: np.ndarray, known: dict[int, str]) -> list[str]:
    roots, rates = _chains(F)
    names = {i: known.get(i, f"state_{i}") for i in range(len(F))}
    for root in roots:
        component = root
        for word in _RATES:
            if (component := rates.get(component, -1)) >= 0 and component not in known:
                names[component] = f"{names[root]}_{word}"
    return list(names.values())


def _polynomial(dimensions: int, order: int, step: float) -> np.ndarray:
    n = dimensions * order
    return np.sum([step**k / math.factorial(k) * np.eye(n, k=k * dimensions) for k in range(order)], axis=0)


def _chains(F: np.ndarray) -> tuple[list[int], dict[int, int]]:
    """The components that are no other's rate, and the rates. j is the rate of i if it alone moves i directly."""
    moves = (F != 0) & ~np.eye(len(F), dtype=bool)
    direct = moves & ~(moves @ moves)
    sole = {i: int(direct[i].argmax()) for i in range(len(F)) if F[i, i] == 1 and direct[i].sum() == 1}
    roots = [i for i in range(len(F)) if i not in sole.values()]
    reached, rates = list(roots), {}
    for i in reached:
        if i in sole and sole[i] not in reached:
            rates[i] = sole[i]
            reached.append(sole[i])
    return (roots, rates) if len(reached) == len(F) else (list(range(len(F))), {})


def _component(item: str, names: list[str]) -> int:
    index = find(item, names, "score")
    if index is None and item.isdecimal() and int(item) < len(names):
        return int(item)
    if index is None:
        raise InputError(
            f"score has {shown(item)}, which is neither an index from 0 to {len(names) - 1} nor one of "
            f"{listed(names, limits.STATE)}.{nearest(item, names) * (not item.isdecimal())}"
        )
    return index
