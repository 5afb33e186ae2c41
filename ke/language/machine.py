"""Runs every side of a branch that depends on the data, and merges what they did.

All that a program can change lives in cells, and a `State` says what each holds. A branch runs twice from one state;
afterwards each cell holds the first result where the condition is true and the second where it is not. `return`,
`break`, `continue` and `raise` put their state aside until their target is reached.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ke.errors import Refused
from ke.language import limits
from ke.language.graph import Builder, Hazard

Condition = bool | int  # known already, or the reference of an element that is 1.0 or 0.0
Path = tuple[tuple[int, bool], ...]  # the conditions that hold here
current: ContextVar["Machine"] = ContextVar("machine")


def machine() -> "Machine":
    return current.get()


class Cell:
    """A place that can change: a variable, a list, the data of an array."""

    __slots__ = ("initial", "lock")

    def __init__(self, initial: Any) -> None:
        self.initial = initial
        self.lock: str | None = None  # why it may not be written
        running = machine()
        if running.module_cells is not None:
            running.module_cells.append(self)

    def get(self) -> Any:
        return machine().state.cells.get(self, self.initial)

    def set(self, value: Any) -> None:
        if self.lock:
            raise Refused(self.lock)
        running = machine()
        running.spend(1 + len(running.state.cells) // 200)
        running.state = State(running.state.path, {**running.state.cells, self: value})


@dataclass(frozen=True, eq=False)
class State:
    path: Path
    cells: dict[Cell, Any]  # never changed in place


@dataclass(frozen=True, eq=False)
class Ending:
    state: State
    value: Any
    target: object = None


@dataclass(frozen=True, eq=False)
class Handler:
    """An `except` clause."""

    types: tuple[type, ...]


class PathEnded(BaseException):
    """No track gets past this point on this path."""


class Undecided(BaseException):
    """An operation must know a condition before it can go on. `Machine.attempt` then runs it both ways."""

    def __init__(self, condition: int) -> None:
        self.condition = condition


class Machine:
    def __init__(self, merge: Callable[[int, Any, Any], Any]) -> None:
        self.graph = Builder(self.spend, lambda: self.line)
        self.state = State((), {})
        self.line: int | None = None
        self.handlers: list[Handler] = []
        self.exits: list[Ending] = []
        self.hazards: dict[int, Hazard] = {}  # by the reference of their flag
        self.module_cells: list[Cell] | None = None  # those made while a module loads
        self.index_ranges: dict[int, int] = {}  # elements known to lie in range(count)
        self.overreach = 0  # the furthest that an index has gone past the end of a vector
        self._merge = merge
        self.work = -math.inf  # only a user's source is limited, in `isolated`
        self.depth = 0  # of calls

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > limits.WORK:
            raise limits.TooLarge("one step does too much work: a loop is endless or too long, or the arrays too large")

    def isolated(self, body: Callable[[], Any], work: float = 0) -> tuple[Any, float]:
        """Run a user's code as if nothing were around it, from that much work on. Gives its value and its work.

        So neither its limits nor its verdict depend on the branches and variables of the code that calls it.
        """
        outer = self.state, self.hazards, self.work, self.depth
        self.state, self.hazards, self.work, self.depth = State((), {}), {}, work, 0
        try:
            value = self.attempt(body)
        except Refused as refusal:
            raise type(refusal)(refusal.reason, refusal.line or self.line) from refusal
        except PathEnded:
            hazard = list(self.hazards.values())[-1]
            raise Refused(hazard.reason, hazard.line) from None
        except RecursionError:
            raise Refused("the source nests too deeply", self.line) from None
        hazards, work = self.hazards, self.work
        self.state, self.hazards, self.work, self.depth = outer
        for flag, hazard in hazards.items():
            self.add_hazard(flag, hazard)
        return value, work

    def add_hazard(self, flag: int, hazard: Hazard) -> None:
        self.hazards.setdefault(int(self._all((*self.state.path, (flag, True)))), hazard)

    def _hazard(self, reason: str) -> Hazard:
        return Hazard(self.line if self.work >= 0 else None, reason)  # our own lines would be looked up in the filter

    def known(self, condition: Condition) -> bool | None:
        if isinstance(condition, bool):
            return condition
        if condition <= 0:
            return bool(self.graph.values(np.array(condition)))
        self.spend(len(self.state.path) // 20)
        return next((holds for ref, holds in self.state.path if ref == condition), None)

    def decide(self, condition: Condition) -> bool:
        holds = self.known(condition)
        if holds is None:
            raise Undecided(condition)
        return holds

    def fork(self, condition: Condition, then: Callable[[], Any], otherwise: Callable[[], Any]) -> Any:
        holds = self.known(condition)
        if holds is not None:
            return then() if holds else otherwise()
        self.spend(3)
        start, exits, endings = self.state, len(self.exits), []
        for side, body in ((True, then), (False, otherwise)):
            self.state = State((*start.path, (condition, side)), start.cells)
            endings += self.run(body)
        return self.join(endings, start.path if len(self.exits) == exits else None)

    def attempt(self, operation: Callable[[], Any]) -> Any:
        """Run an operation, once for each answer to the conditions that it asks about."""
        start, exits, line = self.state, len(self.exits), self.line
        try:
            return operation()
        except Undecided as undecided:
            condition = undecided.condition
        except (Refused, RecursionError):
            raise
        except Exception as error:  # NumPy's own verdict on shapes and arguments, mostly
            raise Refused(f"{type(error).__name__}: {error}") from error
        self.state = start
        del self.exits[exits:]
        refusals: list[Refused] = []

        def again() -> Any:
            # The program may have ruled this case out in a way that we cannot see, so only the data can fail it.
            side, self.line = self.state, line
            try:
                return self.attempt(operation)
            except limits.TooLarge:
                raise
            except Refused as refusal:
                refusals.append(refusal)
                if len(refusals) == 2:
                    raise
                self.state = side
                self.fail(refusal.reason)

        return self.fork(condition, again, again)

    def run(self, body: Callable[[], Any]) -> list[Ending]:
        """How the body ends, if any track reaches its end."""
        try:
            value = body()
        except PathEnded:
            return []
        return [Ending(self.state, value)]

    def region(self, target: object, body: Callable[[], Any]) -> Any:
        """Run a body that may `leave` early for this target."""
        path, exits = self.state.path, len(self.exits)
        endings = self.run(body)
        endings = self.arrivals(target) + endings
        return self.join(endings, path if len(self.exits) == exits else None)

    def leave(self, target: object, value: Any = None) -> NoReturn:
        self.exits.append(Ending(self.state, value, target))
        raise PathEnded

    def arrivals(self, target: object) -> list[Ending]:
        self.spend(len(self.exits) // 30)
        arrived = [ending for ending in self.exits if ending.target is target]
        if arrived:
            self.exits[:] = [ending for ending in self.exits if ending.target is not target]
        return arrived

    def join(self, endings: list[Ending], path: Path | None = None) -> Any:
        """Go on from the merge of the endings. `path` is their union, if the caller knows it."""
        if not endings:
            raise PathEnded
        merged = endings[-1]
        for ending in reversed(endings[:-1]):
            merged = self._merge_endings(ending, merged)
        self.state = merged.state if path is None else State(path, merged.state.cells)
        return merged.value

    def fail_if(self, condition: Condition, reason: str) -> None:
        """A track on which the condition holds here fails the filter, whatever the program catches."""
        holds = self.known(condition)
        if holds:
            self.fail(reason)
        if holds is None:
            self.add_hazard(condition, self._hazard(reason))

    def fail(self, reason: str) -> NoReturn:
        """Every track that gets here fails the filter."""
        if not self.state.path:
            raise Refused(reason)
        self.hazards.setdefault(int(self._all(self.state.path)), self._hazard(reason))
        raise PathEnded

    def raise_if(self, condition: Condition, error: type, message: str) -> None:
        """Raise a Python exception on the tracks where the condition holds."""
        handler = next((handler for handler in reversed(self.handlers) if issubclass(error, handler.types)), None)
        if handler is None:
            self.fail_if(condition, f"{error.__name__}: {message}")
        else:
            self.fork(condition, lambda: self.leave(handler), lambda: None)

    def _all(self, path: Path) -> np.ndarray:
        graph, result = self.graph, None
        for ref, holds in path:
            flag = np.array(ref) if holds else graph.elementwise("equal", np.array(ref), np.array(0))
            result = flag if result is None else graph.elementwise("minimum", result, flag)
        return graph.constant(1.0) if result is None else result

    def _merge_endings(self, first: Ending, second: Ending) -> Ending:
        a, b = first.state, second.state
        shared = 0
        while shared < min(len(a.path), len(b.path)) and a.path[shared] == b.path[shared]:
            shared += 1
        path, rest_a, rest_b = a.path[:shared], a.path[shared:], b.path[shared:]
        opposite = bool(rest_a and rest_b and rest_a[0][0] == rest_b[0][0])
        if not (opposite and len(rest_a) == len(rest_b) == 1):
            path += ((int(self.graph.elementwise("maximum", self._all(rest_a), self._all(rest_b))), True),)
        condition, holds = rest_a[0] if opposite else (int(self._all(rest_a)), True)
        if not holds:
            first, second, a, b = second, first, b, a
        self.state = State(a.path[:shared], a.cells)
        self.spend(5 + (len(a.cells) + len(b.cells) + shared) // 10)
        cells = {
            cell: self._merge(condition, a.cells.get(cell, cell.initial), b.cells.get(cell, cell.initial))
            for cell in a.cells | b.cells
        }
        return Ending(State(path, cells), self._merge(condition, first.value, second.value))
