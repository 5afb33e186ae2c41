"""A place in a step where a new part can be inserted, and the variables that are available there."""

import ast
import random
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from evolution.proposers.base import Problem
from evolution.proposers.symbolic.blocks import Blocks
from evolution.proposers.symbolic.roles import GAIN, SIGNAL, Role, is_covariance, is_vector, roles_before
from evolution.syntax import memory
from evolution.syntax.program import Program

T = TypeVar("T")

HELPERS = {
    "stretch": """\
def stretch(v, along, across):
    return across * np.eye(len(v)) + (along - across) * np.outer(v, v) / (v @ v + 1e-12)
""",
    "transformed": """\
def transformed(C, A, *blocks):
    M = np.eye(len(C))
    for block in blocks:
        M[block, block] = A
    return M @ C @ M.T
""",
}


class Inapplicable(Exception):
    """This edit does not fit here. Another is tried."""


def pick(rng: random.Random, weighted: Iterable[tuple[T, float]]) -> T:
    options = [(option, weight) for option, weight in weighted if weight > 0]
    if not options:
        raise Inapplicable
    return rng.choices([option for option, _ in options], [weight for _, weight in options])[0]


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

    def end(self) -> "Cursor":
        """A cursor just before the return, where everything has been computed."""
        return Cursor(self.program, len(self.program.body) - 1, self.problem, self.rng)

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
