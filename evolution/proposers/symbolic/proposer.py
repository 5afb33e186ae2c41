"""Chooses and combines the edits."""

import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from evolution.proposers.base import Problem, Proposer, Reply, Request, in_order
from evolution.proposers.symbolic.completion import completed
from evolution.proposers.symbolic.crossover import cross
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, pick, places
from evolution.proposers.symbolic.parts import parts_for, vary_constant
from evolution.proposers.symbolic.roles import GAIN, Role, roles_along
from evolution.proposers.symbolic.textbook import RECIPES, Recipe
from evolution.syntax.program import Program, excess, floats, reads, size
from evolution.syntax.simplify import departures
from ke.errors import InputError, Refused
from ke.language.ceilings import ceilings
from ke.language.constants import rounded, tunable_numbers

_TRIES = 60


class SymbolicProposer(Proposer):
    """Mutates and crosses syntax trees.

    Args:
        edits: The mean number of edits that make one child.
    """

    cheap = True

    def __init__(self, edits: float = 1.5) -> None:
        if edits < 1:
            raise InputError(f"edits must be at least 1, not {edits}")
        self.edits = edits

    @property
    def name(self) -> str:
        return "symbolic"

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        return in_order(self.stream(problem, requests))

    def stream(self, problem: Problem, requests: Sequence[Request]) -> Iterator[tuple[int, Reply]]:
        """The largest parents come first, as their children take longest to fit and would leave workers waiting."""
        for index, request in sorted(enumerate(requests), key=lambda pair: -size(pair[1].parents[0].source)):
            yield index, self._reply(problem, request)

    def _reply(self, problem: Problem, request: Request) -> Reply:
        rng = random.Random(request.seed)
        first, *others = (parent.source for parent in request.parents)
        children = []
        for _ in range(request.children):
            editor = _Editor(problem, rng, others, request.payoffs)
            child = editor.edit(first)
            while rng.random() > 1 / self.edits:
                child = editor.edit(child)
            children.append((child, ", ".join(editor.made)))
        born = [pair for pair in children if pair[0] != first]
        sources, edits = tuple(source for source, _ in born), tuple(edits for _, edits in born)
        return Reply(sources, None if born else "no edit applies to the parent", edits=edits)


class _Editor:
    def __init__(self, problem: Problem, rng: random.Random, donors: list[str], payoffs: Mapping[str, float]) -> None:
        self.problem, self.rng, self.donors, self.payoffs = problem, rng, donors, payoffs
        self.made: list[str] = []

    def edit(self, source: str) -> str:
        """The source with one edit, or as it was if none applies. Kinds that have been paying are drawn more often."""
        edits: dict[str, tuple[Callable[[Program], Program | None], float]] = {
            "part": (self._add_part, 5),
            "vary": (self._vary_constant, 2),
            "cross": (self._cross, 2 * bool(self.donors)),
            "delete": (self._delete, 0.7),
            "leap": (self._nudge, 0.5 if self.problem.fitted else 6),
        }
        for name, recipe in RECIPES.items():
            edits[name] = partial(self._add_recipe, recipe), recipe.chance(self.problem, source)
        chances = [(name, weight * self.payoffs.get(name, 1)) for name, (_, weight) in edits.items()]
        for _ in range(_TRIES):
            try:
                program, name = Program(source), pick(self.rng, chances)
                child = completed(edits[name][0](program) or program, self.problem)
                if self._is_too_large(child) and self.rng.random() < 0.3:  # make room for it
                    child = completed(self._delete(Program(child)), self.problem)
                if child != source and not self._is_too_large(child):
                    self.made.append(name)
                    return child
            except (Inapplicable, Refused):
                continue
        return source

    def _is_too_large(self, source: str) -> bool:
        return bool(excess(source, self.problem.max_lines, self.problem.max_operations))

    def _add_part(self, program: Program) -> None:
        """Inserts a part just before a statement that uses its variable, where the most variables are available."""
        _, _, Q, R, _, P, z = program.parameters[:7]
        uses: dict[str, list[tuple[int, Role]]] = {}
        roles, fixed = roles_along(program, len(program.body) - 1), {z, P} if program.bank else {z}
        for index in places(program):
            for name in sorted(reads(program.body[index]) & roles[index].keys() - fixed):
                uses.setdefault(name, []).append((index, roles[index][name]))
        uses = {name: found for name, found in uses.items() if parts_for(found[0][1])}

        def weight(name: str, role: Role) -> float:
            return 3 if name in (Q, R) or role == Role("n", 1) else 0.7 if role in (GAIN, Role("mm", 2)) else 1.3

        name = pick(self.rng, ((name, weight(name, found[0][1])) for name, found in uses.items()))
        # A later change of R or of the gain would act on P alone.
        early = name == R or uses[name][0][1] == GAIN
        index, role = pick(self.rng, ((place, 0.1 if early and i else 1) for i, place in enumerate(uses[name])))
        pick(self.rng, parts_for(role))(Cursor(program, index, self.problem, self.rng), name)

    def _add_recipe(self, recipe: Recipe, program: Program) -> None:
        recipe.add(Cursor(program, 0, self.problem, self.rng))

    def _vary_constant(self, program: Program) -> None:
        index = pick(self.rng, ((i, len(floats(statement))) for i, statement in enumerate(program.body)))
        vary_constant(Cursor(program, index, self.problem, self.rng))

    def _cross(self, program: Program) -> None:
        cross(program, Program(self.rng.choice(self.donors)), self.problem, self.rng)

    def _delete(self, program: Program) -> Program:
        source = program.text()
        return Program(pick(self.rng, ((part, part.prunable) for part in departures(source))).removed_from(source))

    def _nudge(self, program: Program) -> None:
        """Where constants are fitted, it takes a leap, which may land in another minimum."""
        numbers: list[Any] = tunable_numbers(program.function)
        number, ceiling = pick(
            self.rng,
            (((n, c), n.value > 1e-9) for n, c in zip(numbers, ceilings(program.function, numbers), strict=True)),
        )
        factor = 2 ** (
            self.rng.choice([-1, 1]) * self.rng.uniform(1, 3) if self.problem.fitted else self.rng.gauss(0, 0.5)
        )
        number.value = rounded(number.value * factor, 3, ceiling)
