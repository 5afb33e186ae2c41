"""Gives an edited program what its new parts need: arguments, imports and the names of the blocks."""

import ast

from evolution.proposers.base import Problem
from evolution.proposers.symbolic.cursor import Inapplicable
from evolution.proposers.symbolic.roles import GAIN, roles_along
from evolution.syntax.program import Program, outline, reads, target_of
from evolution.syntax.tidy import defines, tidied
from ke.filters.blocks import Blocks
from ke.language import helpers
from ke.language.parsing import expression, syntax_tree


def completed(program: Program, problem: Problem) -> str:
    """The program's tidied source."""
    if "seen" not in program.keywords and (_is_free(program, "seen") or (problem.gaps and _is_driven(program))):
        _go_through_outages(program)
    for name in ["u"] * bool(problem.system.inputs) + ["dt", "motion", "sensor"]:
        if _is_free(program, name):
            program.ask_for(name)
    _define(program, Blocks.of(problem.system))
    return tidied(program)


def _is_free(program: Program, name: str) -> bool:
    """Whether the step reads that name and nothing defines it."""
    nodes = list(ast.walk(ast.Module([*program.prelude, program.function], [])))
    stored = [node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)]
    defined = {*stored, *program.parameters, *program.keywords}.union(*map(defines, program.prelude))
    return name in reads(program.function) - defined


def _is_driven(program: Program) -> bool:
    """Whether inputs move its state, which they must do in an outage too."""
    names = {target_of(statement) or "" for statement in program.body if "u" in reads(statement)}
    return "motion" in reads(program.function) or any(name.startswith(("odometry", "push")) for name in names)


def _go_through_outages(program: Program) -> None:
    """A filter that asks for `seen` is called without a measurement too, so its gain must then be zero."""
    if not program.bank:
        roles = roles_along(program, len(program.body))
        gains = [each for i, each in enumerate(program.body) if roles[i + 1].get(target_of(each) or "") == GAIN]
        if not gains or not isinstance(gains[0], ast.Assign):
            raise Inapplicable
        gains[0].value = ast.BinOp(gains[0].value, ast.Mult(), expression("seen"))
    program.ask_for("seen")


def _define(program: Program, blocks: Blocks) -> None:
    used, present = reads(program.function), {outline(node) for node in program.prelude}
    for names, text in (
        ({"np"}, "import numpy as np"),
        ({*blocks.spatial["n"], *blocks.spatial["m"]}, blocks.definition),
    ):
        if names & used and outline(node := syntax_tree(text).body[0]) not in present:
            own = [other for other in program.prelude if names & defines(other)]
            if any(_pairs(other) - _pairs(node) for other in own):
                raise Inapplicable  # the parent has its own meaning for that name
            program.prelude = [other for other in program.prelude if other not in own] + [node]
    imports = helpers.imports(ast.Module(program.prelude, []))
    if not any(alias.asname for node in imports for alias in node.names):
        program.prelude = [node for node in program.prelude if node not in imports]
        code = ast.Module([*program.prelude, program.function], [])
        program.prelude += syntax_tree(helpers.import_line(code)).body
    # Imports first, then the blocks' names; the sort keeps the order of the rest.
    program.prelude.sort(
        key=lambda node: (not isinstance(node, (ast.Import, ast.ImportFrom)), ast.unparse(node) != blocks.definition)
    )


def _pairs(node: ast.stmt) -> set[tuple[str, str]]:
    """Each name that a statement defines, with its value."""
    if not isinstance(node, ast.Assign):
        return {("", ast.unparse(node))}
    sides = (getattr(side, "elts", [side]) for side in (node.targets[0], node.value))
    return {(ast.unparse(name), ast.unparse(value)) for name, value in zip(*sides, strict=False)}
