"""A place in a step where a new part can be inserted, and the variables that are available there."""

import ast
import random
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

from evolution.proposers.base import Problem
from evolution.proposers.symbolic.roles import GAIN, SIGNAL, Role, is_covariance, is_vector, roles_before
from evolution.syntax import memory
from evolution.syntax.program import Program, is_signal, reads, target_of
from evolution.syntax.simplify import is_adjustment
from ke.filters.blocks import Blocks

T = TypeVar("T")


class Inapplicable(Exception):
    """This edit does not fit here. Another is tried."""


def pick(rng: random.Random, weighted: Iterable[tuple[T, float]]) -> T:
    options = [(option, weight) for option, weight in weighted if weight > 0]
    if not options:
        raise Inapplicable
    return rng.choices([option for option, _ in options], [weight for _, weight in options])[0]


def places(program: Program) -> list[int]:
    """The statements of the Kalman step itself."""
    own = {target_of(statement) for statement in program.body if "State" in reads(statement)}
    return [
        index
        for index, statement in enumerate(program.body)
        if not (is_signal(statement) or target_of(statement) in {program.memory, *own} - {None})
        and not is_adjustment(program, index)
    ]


class Vector(NamedTuple):
    """A vector in the space that the target moves in."""

    text: str
    name: str  # what a signal of its length is called
    axis: str
    block: str
    is_noise: bool  # about as large as an error, and not as large as a position or a velocity


class Cursor:
    """An insertion point, just before one statement of the step's body."""

    def __init__(self, program: Program, index: int, problem: Problem, rng: random.Random) -> None:
        self.program, self.index, self.problem, self.rng = program, index, problem, rng
        self.blocks = Blocks.of(problem.system)
        self.roles = roles_before(program, index)
        self.state, self.measurement = program.parameters[4], program.parameters[6]

    def add(self, line: str) -> None:
        self.program.insert(self.index, [line])
        self.index += 1

    def at(self, index: int) -> "Cursor":
        return Cursor(self.program, index, self.problem, self.rng)

    def end(self) -> "Cursor":
        """Just before the return, where everything has been computed."""
        return self.at(len(self.program.body) - 1)

    def before(self, matches: Callable[[ast.stmt], bool]) -> "Cursor":
        """Just before the first statement of the Kalman step itself that matches."""
        found = (index for index in places(self.program) if matches(self.program.body[index]))
        if (index := next(found, None)) is None:
            raise Inapplicable
        return self.at(index)

    def reading(self, name: str) -> "Cursor":
        return self.before(lambda statement: name in reads(statement))

    def prediction(self) -> "Cursor":
        pattern = rf"\b{self.program.parameters[0]} @|\bmotion\(|\.predict\("
        return self.before(lambda statement: bool(re.search(pattern, ast.unparse(statement))))

    def after_innovation(self) -> "Cursor":
        cursor = next((cursor for cursor in map(self.at, range(len(self.program.body))) if cursor.innovations()), None)
        if cursor is None:
            raise Inapplicable
        return cursor

    def having(self, role: Role) -> list[str]:
        return [name for name, own in self.roles.items() if own == role]

    def covariances(self, axis: str) -> list[str]:
        return [name for name, role in self.roles.items() if is_covariance(role) and role.axes[0] == axis]

    def measurement_covariance(self) -> str:
        """S where it is known, and otherwise R."""
        if not self.covariances("m"):
            raise Inapplicable
        return self.covariances("m")[-1]

    def innovations(self) -> list[str]:
        return [name for name in self.having(Role("m", 1)) if name != self.measurement]

    def corrections(self) -> list[str]:
        return [f"{gain} @ {innovation}" for gain in self.having(GAIN) for innovation in self.innovations()]

    def signals(self) -> list[str]:
        return self.having(SIGNAL)

    def part(self, name: str, axis: str, block: str) -> str:
        is_only_block = len(self.blocks.spatial[axis]) == 1 and not self.blocks.others[axis]
        return name if is_only_block else f"{name}[{block}]"

    def vectors(self) -> list[Vector]:
        found, spatial = [], self.blocks.spatial
        for name, role in self.roles.items():
            for order, block in enumerate(spatial[role.axes] if is_vector(role) else ()):
                is_noise = name in self.innovations()
                label = "miss" if is_noise else ("distance", "speed", "acceleration")[order]
                if label != "distance" or not self.problem.system.floating:
                    found.append(Vector(self.part(name, role.axes, block), label, role.axes, block, is_noise))
        for correction in self.corrections():
            found += [Vector(f"({correction})[{block}]", "jolt", "n", block, True) for block in spatial["n"][-1:]]
        for statement in self.program.body if spatial["n"] else ():
            slots = memory.written(statement, self.program.memory)
            if slots and len(slots) == self.blocks.dimensions and ":" in ast.unparse(statement).partition("=")[0]:
                text = f"{self.program.memory}[{memory.index_of(slots, False)}]"
                found.append(Vector(text, "drift", "n", spatial["n"][-1], True))
        return found

    def remember(self, count: int, scalar: bool) -> str:
        """Finds `count` free slots of memory, and returns the code that indexes them."""
        slots = memory.free_slots(self.program, count, self.problem.memory_size, set())
        if slots is None:
            raise Inapplicable
        self.program.set_memory(True)
        return f"{self.program.memory}[{memory.index_of(slots, scalar)}]"

    def between(self, low: float, high: float) -> str:
        """A positive constant, drawn evenly on a log scale."""
        return repr(float(f"{low * (high / low) ** self.rng.random():.1g}"))

    def zero(self) -> str:
        """A coefficient that leaves the filter as it was, for fitting to grow. Without fitting it must be a guess."""
        return "0.0" if self.problem.fitted else f"({self.rng.choice('+-')}{self.between(0.01, 0.5)})".replace("+", "")

    def one(self) -> str:
        return "1.0" if self.problem.fitted else repr(round(2 ** self.rng.gauss(0, 0.7), 2))
