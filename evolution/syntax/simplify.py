"""A filter's departures from the Kalman step, and the filter without each of them."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from evolution.syntax.program import Program, floats, meaning, reads, target_of, unparse
from evolution.syntax.tidy import tidied
from ke.errors import Refused
from ke.language.constants import is_symmetrized
from ke.language.size_checks import callee

_KALMAN_CALLS = {"inv", "solve", "pinv", "eye", "identity", "len", "dot", "matmul", "transpose", "copy"}


@dataclass(frozen=True)
class Departure:
    """A statement, or a factor or term in one."""

    text: str
    index: int  # of the statement
    rest: str  # the statement without it

    def removed_from(self, source: str) -> str:
        """The source without this departure. It may no longer be a valid filter, which only scoring can tell."""
        program = Program(source)
        del program.body[self.index]
        program.insert(self.index, [self.rest])
        return tidied(program)


def departures(source: str) -> list[Departure]:
    try:
        program = Program(source)
    except Refused:
        return []
    found, weights = [], _weights(program)
    for index, statement in enumerate(program.body[:-1]):
        target = target_of(statement)
        if is_adjustment(program, index):
            found.append(Departure(unparse(statement).splitlines()[0], index, ""))
        if target not in (None, program.memory, *weights):
            for dropped, rest in _optional_operands(statement, weights):
                found.append(Departure(f"{dropped}, in {target}", index, rest))
    return found


def is_adjustment(program: Program, index: int) -> bool:
    """Whether a statement only changes a value that exists already, in a way that the Kalman step does not."""
    statement = program.body[index]
    if isinstance(statement, (ast.If, ast.For, ast.While)):
        return True
    target = target_of(statement)
    if target == program.memory or target not in reads(statement):
        return False
    if any(map(is_symmetrized, ast.walk(statement))) and len(floats(statement)) <= 1 and len(reads(statement)) == 1:
        return False  # rounding can take thousands of steps to show that it is missing
    called = {callee(node) for node in ast.walk(statement) if isinstance(node, ast.Call)}
    return bool(floats(statement) or called - _KALMAN_CALLS or program.memory in reads(statement))


def _weights(program: Program) -> set[str]:
    """Variables that are no part of the Kalman filter's algebra, such as a gate."""
    names = {name for node in program.prelude if (name := target_of(node))}
    for statement in program.body:
        target, value = target_of(statement), getattr(statement, "value", None)
        if target and value and target not in (*reads(statement), *program.parameters) and _is_weight(value, names):
            names.add(target)
    return names


def _is_weight(node: ast.expr, names: set[str]) -> bool:
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Add) and isinstance(node.left, ast.Constant):
            return True
        return _is_weight(node.left, names) and _is_weight(node.right, names)
    if isinstance(node, ast.UnaryOp):
        return _is_weight(node.operand, names)
    if isinstance(node, ast.Call):
        return callee(node) not in _KALMAN_CALLS
    return isinstance(node, (ast.Constant, ast.IfExp)) or (isinstance(node, ast.Name) and node.id in names)


def _optional_operands(statement: ast.stmt, weights: set[str]) -> Iterator[tuple[str, str]]:
    """Factors that vary, such as `gate` in `gate * K`, and added terms that carry a constant."""
    for node in ast.walk(statement):
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, (ast.Mult, ast.Div, ast.Add)):
            continue
        for dropped, kept in [(node.right, node.left)] + [(node.left, node.right)] * isinstance(node.op, ast.Mult):
            if isinstance(node.op, ast.Add):
                optional = bool(floats(dropped)) and not isinstance(kept, ast.Constant)
                optional &= not (
                    node is getattr(statement, "value", None) and ast.unparse(kept) == target_of(statement)
                )
            else:
                single = not isinstance(dropped, ast.BinOp) or isinstance(dropped.op, ast.Pow)
                optional = single and _is_weight(dropped, weights) and bool(reads(dropped) & weights)
            if optional and meaning(rest := _replaced(statement, node, kept)):
                yield unparse(dropped), rest


def _replaced(statement: ast.stmt, old: ast.BinOp, new: ast.expr) -> str:
    pattern = rf"(?<![\w.]){re.escape(ast.unparse(old))}(?![\w.])"
    return re.sub(pattern, lambda _: f"({ast.unparse(new)})", ast.unparse(statement), count=1)
