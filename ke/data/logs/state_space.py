"""What a problem's state is: its components, which of them have truth or are angles, and its F and H."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ke.data.logs import limits
from ke.data.logs.names import find, key, listed, nearest, shown
from ke.errors import InputError
from ke.filters.model import constant_jacobians, defined_functions, start_size, traced_model
from ke.filters.system import System, as_matrix

if TYPE_CHECKING:
    from ke.data.logs.problem import Problem

ORDERS = {"random_walk": 1, "constant_velocity": 2, "constant_acceleration": 3}  # the blocks of the state
_RATES = ["velocity", "acceleration"]
_PERIODS = {"radians": math.tau, "degrees": 360.0}


@dataclass(frozen=True)
class StateSpace:
    problem: "Problem"
    names: list[str]
    given: list[int]  # the component that each column of the truth is
    rates: dict[int, int]  # for a component, the one that is its rate of change; positions come first
    score: tuple[int, ...]

    @property
    def named(self) -> bool:
        """Whether a named motion says how the state moves, and each channel measures one of its positions."""
        return isinstance(self.problem.motion, str) and not {"motion", "sensor"} & {
            *defined_functions(self.problem.model)
        }

    @property
    def derived(self) -> list[int]:
        known = list(self.given)
        for i, j in self.rates.items():
            known += [j] * (i in known and j not in known)
        return known[len(self.given) :]

    @property
    def hidden(self) -> list[int]:
        """The components without truth."""
        return sorted({*range(len(self.names))} - {*self.given, *self.derived})

    def system(self, step: float, per_step: bool = False) -> System:
        """With `per_step`, rates count in steps, and not in the log's unit of time."""
        problem = self.problem
        F, H = _matrices(problem, len(self.names), 1.0 if per_step else step)
        truth = dict(zip(self.given, problem.truth, strict=True))
        is_geodetic = problem.geodetic and {*problem.geodetic} <= {*problem.observed}
        return System(
            *(as_matrix(F), as_matrix(H), self.score),
            dt=step,
            model=problem.model,
            inputs=problem.inputs,
            state_periods=_periods(problem, [(name, truth.get(i, name)) for i, name in enumerate(self.names)]),
            measurement_periods=_periods(problem, [(name,) for name in problem.observed]),
            input_periods=_periods(problem, [(name,) for name in problem.inputs]),
            geodetic=tuple(map(problem.observed.index, problem.geodetic)) if is_geodetic else (),
        )


def build_state_space(problem: "Problem") -> StateSpace:
    truth, functions = problem.truth, defined_functions(problem.model)
    n, m, k = _size(problem), len(problem.observed), len(problem.inputs)
    if max(n, m) > limits.STATE:
        raise InputError(
            f"the state has {n} components and a measurement {m}, but the limit is {limits.STATE} for each"
        )
    if k > limits.STATE:
        raise InputError(f"there are {k} inputs, but the limit is {limits.STATE}")
    _check_sizes(problem, n)
    F, H = _matrices(problem, n, 1.0)
    traced_model(problem.model, n, m, k)
    roots, rates = _chains(F)
    if problem.state or "motion" in functions or not truth:
        given = list(range(len(truth)))
    elif len(roots) <= len(truth) <= n:
        given = list(range(n)) if len(truth) == n else [*roots, *rates.values()][: len(truth)]
    else:
        fewer = f", or {len(roots)} for its positions" * (len(roots) < n)
        raise InputError(
            f"F has shape ({n}, {n}), so truth needs {n} columns for the state{fewer}, not {len(truth)}. "
            "If some components have no truth, name them all under `state`."
        )
    rates = {} if "motion" in functions else rates  # what moves a component there may be no rate, such as a bias
    known = dict(zip(given, truth, strict=True)) or read_directly(H, problem.observed)
    names = list(problem.state) or state_names(F * bool(rates), known)
    space = StateSpace(problem, names, given, rates, tuple(_component(item, names) for item in problem.score))
    if len(set(space.score)) < len(space.score):
        raise InputError("score names a component twice")
    if truth and (lacking := sorted({*space.score} & {*space.hidden})):
        raise InputError(f"score has {names[lacking[0]]}, which has no truth")
    periods = _checked_angles(space)
    if any(i >= n or H[i].tolist() != np.eye(n)[i].tolist() for i in space.system(1.0).geodetic):
        raise InputError("geodetic needs the latitude and the longitude in the same places of observed and the state")
    positions = [i for i in roots if i in known] or given or roots
    score = space.score or [i for i in positions if not periods[i]] or positions  # a distance has no room for an angle
    return StateSpace(problem, names, given, rates, tuple(score))


def _size(problem: "Problem") -> int:
    functions, motion, m = defined_functions(problem.model), problem.motion, len(problem.observed)
    if problem.state:
        return len(problem.state)
    if isinstance(motion, dict):
        return len(motion["F"]) if "F" in motion else len(motion["H"][0])
    if "start" in functions and ("motion" in functions or ("sensor" in functions and not problem.truth)):
        return start_size(problem.model, m, len(problem.inputs))
    order, columns = ORDERS.get(motion, 1), len(problem.truth)
    if motion and "sensor" not in functions:
        return order * m
    if not columns and "sensor" in functions:
        raise InputError("without truth, a model's `sensor` needs its `start`, or the components' names under `state`")
    columns = columns or m
    return columns if columns > 3 and columns % order == 0 else order * columns  # no position has over three axes


def _check_sizes(problem: "Problem", n: int) -> None:
    functions, motion, truth, m = defined_functions(problem.model), problem.motion, problem.truth, len(problem.observed)
    if (problem.state or "motion" in functions) and len(truth) > n:
        raise InputError(f"truth has {len(truth)} columns, but the state has only {n} components")
    for i, name in enumerate(truth):
        if name in problem.state and problem.state[i] != name:
            raise InputError(f"truth gives the first components of the state in order, but state has {name} elsewhere")
    if isinstance(motion, dict):
        for name, function in ("F", "motion"), ("H", "sensor"):
            if name not in motion and function not in functions:
                raise InputError(f"{name} is missing, and {problem.model_name} has no function `{function}`")
        F, H = np.array(motion.get("F", np.eye(n))), np.array(motion.get("H", np.ones((m, n))))
        if F.shape != (n, n):
            what = f"a state of {n}" if problem.state else f"its {n} rows"
            raise InputError(f"F must be square, with shape ({n}, {n}) for {what}, not {F.shape}")
        if H.shape != (m, n):
            raise InputError(
                f"H must have shape ({m}, {n}), for {m} observed columns and a state of {n}, not {H.shape}"
            )
        if not H.any(axis=1).all():
            raise InputError(f"row {H.any(axis=1).argmin() + 1} of H is all zeros, so it reads nothing")
    elif "sensor" not in functions and m > n:
        raise InputError(f"observed has {m} columns and the state {n} components, so a `model` must define `sensor`")
    elif "motion" not in functions and n < (needed := ORDERS[motion] * max(_dimensions(problem, n), 1)):
        raise InputError(f"{motion} needs {needed} components, positions first, but the state has {n}")
    elif not (problem.state or {"motion", "sensor"} & {*functions}) and (len(truth) % m or len(truth) > n):
        entire = f", or {n} for the entire state" * (n > m)
        raise InputError(
            f"truth has {len(truth)} columns and observed has {m}, but {motion} needs {m} in truth, a position "
            f"for each measurement{entire}. For another sensor, give F and H, or a `model`."
        )


def _dimensions(problem: "Problem", n: int) -> int:
    """Of a named motion's positions."""
    if "sensor" in defined_functions(problem.model):
        return min(len(problem.truth) or 3, n // ORDERS[str(problem.motion)])
    return len(problem.observed)


def _matrices(problem: "Problem", n: int, step: float) -> tuple[np.ndarray, np.ndarray]:
    """F and H. Components after those of a named motion stay as they are."""
    motion, m = problem.motion, len(problem.observed)
    found = {"F": np.eye(n), "H": np.eye(m, n)} | (motion if isinstance(motion, dict) else {})
    if isinstance(motion, str) and "motion" not in defined_functions(problem.model):
        block = _polynomial(_dimensions(problem, n), ORDERS[motion], step)
        found["F"][: len(block), : len(block)] = block
    found |= constant_jacobians(problem.model, n, m, len(problem.inputs), step)
    return np.array(found["F"]), np.array(found["H"])


def _periods(problem: "Problem", names: Sequence[tuple[str, ...]]) -> tuple[float, ...]:
    """For things that each go by one name or two. Empty if none is an angle."""
    angles = {key(name): period for unit, period in _PERIODS.items() for name in getattr(problem, unit)}
    periods = tuple(max(angles.get(key(name), 0.0) for name in aliases) for aliases in names)
    return periods if any(periods) else ()


def _checked_angles(space: StateSpace) -> Sequence[float]:
    """The state's periods."""
    problem = space.problem
    known = list(dict.fromkeys([*space.names, *problem.truth, *problem.observed, *problem.inputs]))
    for unit in _PERIODS:
        for name in getattr(problem, unit):
            if key(name) not in map(key, known):
                raise InputError(
                    f"{unit} has {shown(name)}, which is no column or component of the problem.{nearest(name, known)}"
                )
    if both := {*map(key, problem.radians)} & {*map(key, problem.degrees)}:
        raise InputError(f"{shown(min(both))} is under both radians and degrees")
    system = space.system(1.0)
    periods, channels = system.state_periods or [0.0] * system.n, system.measurement_periods or [0.0] * system.m
    for row, name, period in zip(np.array(system.H), problem.observed, channels, strict=True):
        if not system.defines("sensor") and np.count_nonzero(row) == row.max() == 1 and periods[row.argmax()] != period:
            raise InputError(
                f"{name} measures {space.names[row.argmax()]}, so list both under radians, or both under degrees"
            )
    return periods


def read_directly(H: np.ndarray, observed: Sequence[str]) -> dict[int, str]:
    """For each component that a channel reads as it is, that channel's name, unless it is a number."""
    unit = np.eye(H.shape[1]).tolist()
    names = {unit.index(row): name for row, name in zip(H.tolist(), observed, strict=True) if row in unit}
    return {i: f"state_{i}" if name.isdecimal() else name for i, name in names.items()}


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
