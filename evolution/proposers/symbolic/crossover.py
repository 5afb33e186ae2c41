"""Moves one departure from the Kalman step out of one filter and into another, with all that it needs."""

import ast
import random

from evolution.proposers.base import Problem
from evolution.proposers.symbolic.cursor import Cursor, Inapplicable, pick
from evolution.proposers.symbolic.roles import SIGNAL, roles_before
from evolution.syntax import memory
from evolution.syntax.program import Program, floats, outline, reads, target_of
from evolution.syntax.simplify import is_adjustment
from ke.language.helpers import MODULE
from ke.language.parsing import expression

_NEVER_NEUTRAL = {"Mode", "u", "parts", "fused"}


def cross(program: Program, donor: Program, problem: Problem, rng: random.Random) -> None:
    """Moves one of the donor's adjustments into the program. Both are modified."""
    known = {outline(statement) for statement in program.body}
    novel = [i for i, statement in enumerate(donor.body[:-1]) if outline(statement) not in known]
    chosen = pick(rng, ((i, is_adjustment(donor, i)) for i in novel))
    indices = sorted(_needs(donor, chosen, program))
    anchors = [_anchor(program, donor, index, indices) for index in indices]
    if bool(program.bank) != bool(donor.bank) or target_of(donor.body[chosen]) == "parts":
        anchors = [_anchor_across(Cursor(program, 0, problem, rng), donor, chosen)] * len(indices)
    statements = [donor.body[index] for index in indices]
    _move_memory(statements, donor, program, problem.memory_size)
    _rename(statements, [target_of(donor.body[i]) for i in indices if i != chosen], donor, program)
    if problem.fitted and not reads(donor.body[chosen]) & _NEVER_NEUTRAL:
        _make_neutral(donor.body[chosen])
    for anchor, statement in zip(anchors, statements, strict=True):
        program.body.insert(program.body.index(anchor), statement)
    for statement in statements:
        later = {target_of(each) for each in program.body[program.body.index(statement) :]}
        if reads(statement) & later - {
            *map(target_of, program.body[: program.body.index(statement)]),
            *program.parameters,
            "u",
        }:
            raise Inapplicable
    defined = program.names() & {getattr(node, "name", None) or target_of(node) for node in program.prelude}
    present = {ast.unparse(node) for node in program.prelude}
    program.prelude += [
        node
        for node in donor.prelude
        if ast.unparse(node) not in present
        and getattr(node, "module", None) != MODULE
        and (getattr(node, "name", None) or target_of(node)) not in defined
    ]


def _needs(donor: Program, index: int, program: Program) -> set[int]:
    """The statement, the donor's own variables that it reads, and whatever fills the memory that they read."""
    needed, waiting = set(), [index]
    while waiting:
        if (i := waiting.pop()) in needed:
            continue
        needed.add(i)
        roles = roles_before(donor, i)
        for name in reads(donor.body[i]) - {*donor.parameters, "parts"}:
            if roles.get(name) == SIGNAL or name not in program.names():
                waiting += [j for j in range(i) if target_of(donor.body[j]) == name]
        for _, slots in memory.uses(donor.body[i], donor.memory):
            waiting += [j for j, other in enumerate(donor.body) if memory.written(other, donor.memory) == slots]
    return needed


def _anchor(program: Program, donor: Program, index: int, moving: list[int]) -> ast.stmt:
    """The program's statement to insert before: the donor's next one that both filters have, or else the return."""
    ours = {outline(statement): statement for statement in reversed(program.body)}
    later = (
        outline(donor.body[i])
        for i in range(index + 1, len(donor.body))
        if i not in moving and not floats(donor.body[i])
    )
    return next((ours[text] for text in later if text in ours and "+= 1" not in text), program.body[-1])


def _anchor_across(cursor: Cursor, donor: Program, index: int) -> ast.stmt:
    """A bank and a plain step share few statements, so the place follows from what is changed."""
    program, target = cursor.program, target_of(donor.body[index])
    if target == "parts" and program.bank:
        cursor = cursor.before(lambda statement: program.bank is getattr(statement, "value", None))
    elif target == donor.parameters[4]:
        cursor = cursor.prediction()
    elif target in donor.parameters[:4] or target == "y":
        cursor = cursor.reading(dict(zip(donor.parameters, program.parameters, strict=False)).get(target, "y"))
    else:
        raise Inapplicable
    return program.body[cursor.index]


def _move_memory(statements: list[ast.stmt], donor: Program, program: Program, memory_size: int) -> None:
    used = [use for statement in statements for use in memory.uses(statement, donor.memory)]
    if any("Bank" in reads(statement) for statement in statements):
        raise Inapplicable
    if any(donor.memory in reads(statement) for statement in statements) and not memory.is_tidy(donor):
        raise Inapplicable
    moved: dict[range, range] = {}
    for node, slots in used:
        if slots not in moved:
            free = memory.free_slots(program, len(slots), memory_size, {i for run in moved.values() for i in run})
            if free is None:
                raise Inapplicable
            moved[slots] = free
        index = memory.index_of(moved[slots], not isinstance(node.slice, ast.Slice))
        node.slice = expression(f"_[{index}]").slice  # type: ignore[attr-defined]
    if used:
        program.set_memory(True)


def _rename(statements: list[ast.stmt], own: list[str | None], donor: Program, program: Program) -> None:
    names = dict(zip(donor.parameters[:8], program.parameters[:8], strict=False))
    for name in own:
        if name and name not in names:
            fresh = program.fresh(name.rstrip("0123456789").rstrip("_") or name)
            names[name] = program.fresh(f"{name}_b") if fresh in names.values() else fresh
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)


def _make_neutral(statement: ast.stmt) -> None:
    """Resets the constants to neutral values where those are known, as they were fitted with the donor's Q and R."""
    powers = [node for node in ast.walk(statement) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)]
    powers = [node for node in powers if floats(node.right)]
    adds = isinstance(statement, ast.AugAssign) and isinstance(statement.op, ast.Add)
    if adds and " - 1)" not in ast.unparse(statement):
        neutral = 0.0
    elif powers or "stretch" in reads(statement):
        neutral = 1.0
    else:
        return
    inside = {id(number) for node in powers for number in floats(node.left)}
    for number in floats(statement)[adds and neutral == 1.0 :]:
        number.value = number.value if id(number) in inside else neutral
    for node in powers:
        node.right = ast.Constant(0.0)
