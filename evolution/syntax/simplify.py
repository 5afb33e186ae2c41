"""A filter's departures from the Kalman step, and the filter without each of them."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass

from evolution.syntax.program import Program, floats, meaning, outline_of, reads, target_of, unparse
from evolution.syntax.tidy import tidied
from ke.errors import Refused
from ke.language.constants import is_symmetrized
from ke.language.helpers import definitions
from ke.language.parsing import syntax_tree
from ke.language.size_checks import callee

_KALMAN_CALLS = {"inv", "solve", "pinv", "eye", "identity", "len", "dot", "matmul", "transpose", "copy"}
_KALMAN_CALLS |= {"motion", "sensor", "predict", "update"}
_GUARD = 1e-6  # a term this small only keeps something from zero


@dataclass(frozen=True)
class Departure:
    """A statement, or a factor, a term or a named constant in one."""

    text: str
    place: tuple[int, int]  # the line and the column of the statement
    rest: str  # the statement without it
    prunable: bool = True  # a constant that is set to zero leaves its code behind

    @property
    def is_tuned(self) -> bool:
        """Whether it is code with a float in it."""
        return self.prunable and outline_of(self.text) != self.text

    def removed_from(self, source: str) -> str:
        """The source without this departure. It may no longer be a valid filter, which only scoring can tell."""
        program = Program(source)
        for block, _ in _blocks(program):
            for index, statement in enumerate(block):
                if (statement.lineno, statement.col_offset) == self.place:
                    block[index : index + 1] = syntax_tree(self.rest or "pass" * (len(block) == 1)).body
                    return tidied(program)
        return source


def departures(source: str) -> list[Departure]:
    """At any depth of the step and of its helper functions."""
    try:
        program = Program(source)
    except Refused:
        return []
    found, weights, branches = [], _weights(program), list[list[ast.stmt]]()
    for block, function in _blocks(program):
        for statement in block:
            place, target = (statement.lineno, statement.col_offset), target_of(statement)
            where = f", in {function.name}" * (function is not program.function)
            if _adjusts(statement, function, program) and not any(block is branch for branch in branches):
                found.append(Departure(_first_line(statement) + where, place, ""))
                branches += [statement.body] if isinstance(statement, ast.If) else []
            if target not in (None, program.memory, *weights):
                for dropped, rest in _optional_operands(statement, weights):
                    found.append(Departure(f"{dropped}, in {target}{where}", place, rest))
            found += [Departure(text + where, place, rest, False) for text, rest in _named_constants(statement)]
    return found


def is_adjustment(program: Program, index: int) -> bool:
    statement = program.body[index]
    return isinstance(statement, (ast.For, ast.While)) or _adjusts(statement, program.function, program)


def _adjusts(statement: ast.stmt, function: ast.FunctionDef, program: Program) -> bool:
    """Whether a statement only changes a value that exists already, in a way that the Kalman step does not."""
    called = {callee(node) for node in ast.walk(statement) if isinstance(node, ast.Call)}
    if isinstance(statement, (ast.If, ast.For, ast.While)):
        return not _holds_the_step(statement, program)
    target, targets = target_of(statement), getattr(statement, "targets", [None])
    if isinstance(targets[0], ast.Tuple):
        names = {getattr(item, "id", None) for item in targets[0].elts}
        return names <= reads(statement) and bool(floats(statement)) and not called & _KALMAN_CALLS
    is_matrix = function is program.function and target in program.parameters[:4] and "h_fun" not in called
    if target in (None, program.memory) or not (target in reads(statement) or is_matrix):
        return False
    if any(map(is_symmetrized, ast.walk(statement))) and len(floats(statement)) <= 1 and len(reads(statement)) == 1:
        return False  # rounding can take thousands of steps to show that it is missing
    is_added = isinstance(statement, ast.AugAssign) and isinstance(statement.value, (ast.List, ast.Name))
    return bool(floats(statement) or called - _KALMAN_CALLS or program.memory in reads(statement) or is_added)


def _holds_the_step(statement: ast.stmt, program: Program) -> bool:
    """Whether the only update or prediction is in it, as in a loop over modes, or the start of what memory holds."""
    if isinstance(statement, ast.If):
        fills = [node for node in ast.walk(statement) if isinstance(node, ast.Assign | ast.AugAssign)]
        return (
            len(fills) > 1 and program.parameters[5] in reads(statement) and not reads(statement) & definitions().keys()
        )
    others = [other for other in program.body if other is not statement and not isinstance(other, (ast.For, ast.While))]
    return not any("@" in ast.unparse(other) and program.parameters[0] in reads(other) for other in others)


def _blocks(program: Program) -> Iterator[tuple[list[ast.stmt], ast.FunctionDef]]:
    """Each list of statements in a function, with that function."""
    waiting = [(node, node) for node in [program.function, *program.prelude] if isinstance(node, ast.FunctionDef)]
    while waiting:
        node, function = waiting.pop(0)
        for block in (getattr(node, "body", []), getattr(node, "orelse", [])):
            if block:
                yield block, function
                waiting += [(inner, inner if isinstance(inner, ast.FunctionDef) else function) for inner in block]


def _first_line(statement: ast.stmt) -> str:
    return " ".join(line.strip() for line in unparse(statement).splitlines()[:2])


def _named_constants(statement: ast.stmt) -> Iterator[tuple[str, str]]:
    """In `a, b = 0.1, np.array([0, 2.0])`, each value. They switch on the modes or the terms of a long filter."""
    if not isinstance(statement, ast.Assign):
        return
    (target, *_), value = statement.targets, statement.value
    pairs = zip(
        getattr(target, "elts", [target]), value.elts if isinstance(value, ast.Tuple) else [value], strict=False
    )
    for name, item in pairs if isinstance(target, ast.Tuple) == isinstance(value, ast.Tuple) else ():
        if isinstance(name, ast.Name) and floats(item) and reads(item) <= {"np"}:
            text = ast.unparse(item)
            yield f"{name.id} = {text}, as zero", f"{ast.unparse(statement)}\n{name.id} = 0 * ({text})"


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
                optional = any(not 0 < number.value <= _GUARD for number in floats(dropped))
                optional &= not isinstance(kept, ast.Constant)
                optional &= not (node is getattr(statement, "value", None) and isinstance(kept, ast.Name))
            else:
                single = not isinstance(dropped, ast.BinOp) or isinstance(dropped.op, ast.Pow)
                optional = single and _is_weight(dropped, weights) and bool(reads(dropped) & weights)
                optional &= not (isinstance(dropped, ast.Name) and "Mode" in reads(statement))  # it is the mode's rate
            if optional and meaning(rest := _replaced(statement, node, kept)):
                yield unparse(dropped), rest


def _replaced(statement: ast.stmt, old: ast.BinOp, new: ast.expr) -> str:
    pattern = rf"(?<![\w.]){re.escape(ast.unparse(old))}(?![\w.])"
    return re.sub(pattern, lambda _: f"({ast.unparse(new)})", ast.unparse(statement), count=1)
