"""Chooses and combines the edits."""

import ast
import random
import re
from collections.abc import Callable, Sequence

from evolution.proposers.base import Problem, Proposer, Reply, Request
from evolution.proposers.symbolic.blocks import Blocks
from evolution.proposers.symbolic.crossover import cross
from evolution.proposers.symbolic.cursor import HELPERS, Cursor, Inapplicable, pick
from evolution.proposers.symbolic.parts import parts_for, vary_constant
from evolution.proposers.symbolic.roles import GAIN, Role, roles_along
from evolution.proposers.symbolic.textbook import RECIPES, Recipe
from evolution.syntax.program import Program, floats, is_signal, line_count, outline, reads, target_of
from evolution.syntax.simplify import departures, is_adjustment
from evolution.syntax.tidy import defines, tidied
from ke.errors import InputError, Refused
from ke.language.ceilings import ceilings
from ke.language.constants import rounded
from ke.language.parsing import syntax_tree

_TRIES = 60


class SymbolicProposer(Proposer):
    """Mutates and crosses syntax trees.

    Args:
        edits: The mean number of edits that make one child.
    """

    def __init__(self, edits: float = 1.5) -> None:
        if edits < 1:
            raise InputError(f"edits must be at least 1, not {edits}")
        self.edits = edits

    @property
    def name(self) -> str:
        return "symbolic"

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        return [self._reply(problem, request) for request in requests]

    def _reply(self, problem: Problem, request: Request) -> Reply:
        rng = random.Random(request.seed)
        first, *others = (parent.source for parent in request.parents)
        children = []
        for _ in range(request.children):
            editor = _Editor(problem, rng, others)
            child = editor.edit(first)
            while rng.random() > 1 / self.edits:
                child = editor.edit(child)
            children += [child] * (child != first)
        return Reply(tuple(children), None if children else "no edit applies to the parent")


def _recipes(source: str) -> list[tuple[Recipe, float]]:
    return [(recipe, recipe.weight * (0.1 if re.search(recipe.mark, source) else 1)) for recipe in RECIPES]


def _places(program: Program) -> list[int]:
    """The statements of the Kalman step itself."""
    return [
        index
        for index, statement in enumerate(program.body)
        if not (is_signal(statement) or target_of(statement) == (program.memory or "") or is_adjustment(program, index))
    ]


class _Editor:
    def __init__(self, problem: Problem, rng: random.Random, donors: list[str]) -> None:
        self.problem, self.rng, self.donors = problem, rng, donors

    def edit(self, source: str) -> str:
        """The source with one edit, or as it was if none applies."""
        limit = self.problem.max_lines
        edits: list[tuple[Callable[[Program], Program | None], float]] = [
            (self._add_part, 6),
            (self._add_recipe, 0.35 * sum(weight for _, weight in _recipes(source))),
            (self._vary_constant, 2),
            (self._cross, 2 * bool(self.donors)),
            (self._delete, 0.7),
            (self._nudge, 0.5 if self.problem.fitted else 6),
        ]
        for _ in range(_TRIES):
            try:
                program = Program(source)
                program = pick(self.rng, edits)(program) or program
                child = self._finished(program)
                if limit and line_count(child) > limit and self.rng.random() < 0.3:  # make room for it
                    child = self._finished(self._delete(Program(child)))
            except (Inapplicable, Refused):
                continue
            if child != source and not (limit and line_count(child) > limit):
                return child
        return source

    def _add_part(self, program: Program) -> None:
        """Inserts a part just before a statement that uses its variable, where the most variables are available."""
        _, _, Q, R, _, _, z = program.parameters[:7]
        places: dict[str, list[tuple[int, Role]]] = {}
        roles = roles_along(program, len(program.body) - 1)
        for index in _places(program):
            for name in sorted(reads(program.body[index]) & roles[index].keys() - {z}):
                places.setdefault(name, []).append((index, roles[index][name]))
        places = {name: found for name, found in places.items() if parts_for(found[0][1])}

        def weight(name: str, role: Role) -> float:
            return 3 if name in (Q, R) or role == Role("n", 1) else 0.7 if role in (GAIN, Role("mm", 2)) else 1.3

        name = pick(self.rng, ((name, weight(name, found[0][1])) for name, found in places.items()))
        # A later change of R or of the gain would act on P alone.
        early = name == R or places[name][0][1] == GAIN
        index, role = pick(self.rng, ((place, 0.1 if early and i else 1) for i, place in enumerate(places[name])))
        pick(self.rng, parts_for(role))(Cursor(program, index, self.problem, self.rng), name)

    def _add_recipe(self, program: Program) -> None:
        recipe = pick(self.rng, _recipes(program.text()))
        name, anchor = program.parameters[recipe.variable], program.parameters[recipe.before]
        index = next((index for index in _places(program) if anchor in reads(program.body[index])), None)
        if index is None:
            raise Inapplicable
        recipe.add(Cursor(program, index, self.problem, self.rng), name)

    def _vary_constant(self, program: Program) -> None:
        index = pick(self.rng, ((i, len(floats(statement))) for i, statement in enumerate(program.body)))
        vary_constant(Cursor(program, index, self.problem, self.rng))

    def _cross(self, program: Program) -> None:
        cross(program, Program(self.rng.choice(self.donors)), self.problem, self.rng)

    def _delete(self, program: Program) -> Program:
        source = program.text()
        return Program(pick(self.rng, ((part, 1) for part in departures(source))).removed_from(source))

    def _nudge(self, program: Program) -> None:
        """Where constants are fitted, it takes a leap, which may land in another minimum."""
        numbers = floats(program.function)
        number, ceiling = pick(
            self.rng,
            (((n, c), n.value > 1e-9) for n, c in zip(numbers, ceilings(program.function, numbers), strict=True)),
        )
        factor = 2 ** (
            self.rng.choice([-1, 1]) * self.rng.uniform(1, 3) if self.problem.fitted else self.rng.gauss(0, 0.5)
        )
        number.value = rounded(number.value * factor, 3, ceiling)

    def _finished(self, program: Program) -> str:
        """The program's tidied source, with the definitions that its new parts use."""
        blocks = Blocks.of(self.problem.system)
        used, present = reads(program.function), {outline(node) for node in program.prelude}
        definitions = [
            ({"np"}, "import numpy as np"),
            ({*blocks.spatial["n"], *blocks.spatial["m"]}, blocks.definition),
        ]
        for names, text in definitions + [({name}, text) for name, text in HELPERS.items()]:
            if names & used and outline(node := syntax_tree(text).body[0]) not in present:
                if any(names & defines(other) for other in program.prelude):
                    raise Inapplicable  # the parent has its own meaning for that name
                program.prelude.append(node)
        # Imports first, then the blocks' names; the sort keeps the order of the rest.
        program.prelude.sort(
            key=lambda node: (
                not isinstance(node, (ast.Import, ast.ImportFrom)),
                ast.unparse(node) != blocks.definition,
            )
        )
        if self.problem.system.inputs:
            program.ask_for_inputs()
        return tidied(program)
