"""A filter's departures from the Kalman step, and the filter without each of them."""

import ast
import contextlib
from collections.abc import Iterator

from evolution.syntax import memory
from evolution.syntax.program import Program, floats, reads, target_of
from ke.errors import Refused

_KALMAN_CALLS = {"inv", "solve", "pinv", "eye", "identity", "len", "dot", "matmul", "transpose", "copy"}


def departures(source: str) -> dict[str, str]:
    """By the text of each statement, factor or term that the step can do without: the source without it.

    Some of these may no longer be a valid filter. Only scoring them tells.
    """
    try:
        original = Program(source)
    except Refused:
        return {}
    found: dict[str, str] = {}
    for index, statement in enumerate(original.body[:-1]):
        line = ast.unparse(statement).splitlines()[0]
        if is_adjustment(original, index):
            program = Program(source)
            del program.body[index]
            found.setdefault(line, tidied(program))
        for place in range(len(list(_optional_operands(original, index)))):
            program = Program(source)
            node, dropped, kept = list(_optional_operands(program, index))[place]
            description = f"{ast.unparse(dropped)}  in  {line}"
            program.body[index] = _Replace(node, kept).visit(program.body[index])
            found.setdefault(description, tidied(program))
    distinct = {variant: description for description, variant in reversed(found.items())}
    return {description: variant for variant, description in reversed(distinct.items())}


def is_adjustment(program: Program, index: int) -> bool:
    """Whether a statement only changes a value that exists already, in a way that the Kalman step does not."""
    statement = program.body[index]
    if isinstance(statement, (ast.If, ast.For, ast.While)):
        return True
    target = target_of(statement)
    changes = target in reads(statement) and target != program.memory
    in_part = isinstance(statement, ast.AugAssign) or not isinstance(getattr(statement, "targets", [0])[0], ast.Name)
    if not changes or _is_foreign(statement, set()):
        return changes
    return in_part and _is_foreign(statement, _foreign_names(program, index))


def _is_foreign(node: ast.AST, names: set[str]) -> bool:
    """Whether it has anything beyond the Kalman filter's own algebra."""
    calls = [item.func for item in ast.walk(node) if isinstance(item, ast.Call)]
    called = {getattr(function, "attr", None) or getattr(function, "id", None) for function in calls}
    return bool(floats(node) or called - _KALMAN_CALLS or reads(node) & names)


def _foreign_names(program: Program, index: int) -> set[str]:
    """Variables made of nothing but such things, like a weight or a gate; not a matrix that one has scaled."""
    names = {program.memory or ""} | {name for node in program.prelude if (name := target_of(node))}
    for statement in program.body[:index]:
        target, value = target_of(statement), getattr(statement, "value", None)
        if target and value and target not in reads(statement) and target not in program.parameters:
            if _is_pure_departure(value, names):
                names.add(target)
    return names


def _is_pure_departure(node: ast.expr, names: set[str]) -> bool:
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Add) and isinstance(node.left, ast.Constant):
            return True
        return _is_pure_departure(node.left, names) and _is_pure_departure(node.right, names)
    if isinstance(node, ast.UnaryOp):
        return _is_pure_departure(node.operand, names)
    if isinstance(node, ast.Call):
        return (getattr(node.func, "attr", None) or getattr(node.func, "id", None)) not in _KALMAN_CALLS
    return isinstance(node, (ast.Constant, ast.IfExp)) or (isinstance(node, ast.Name) and node.id in names)


def _optional_operands(program: Program, index: int) -> Iterator[tuple[ast.BinOp, ast.expr, ast.expr]]:
    """Factors that depend on the data, such as `gate` in `gate * K`, and added terms that carry a constant."""
    statement, names = program.body[index], _foreign_names(program, index)
    if target_of(statement) in (None, program.memory) or target_of(statement) in _foreign_names(program, index + 1):
        return
    for node in ast.walk(statement):
        if isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Mult, ast.Div, ast.Add)):
            sides = [(node.right, node.left)] + [(node.left, node.right)] * isinstance(node.op, ast.Mult)
            for dropped, kept in sides:
                if isinstance(node.op, ast.Add):
                    optional = bool(floats(dropped)) and not isinstance(kept, ast.Constant)
                else:
                    optional = _is_pure_departure(dropped, names) and bool(reads(dropped) or reads(kept) - names)
                    optional &= not isinstance(statement, ast.AugAssign) or bool(reads(dropped) & names)
                if optional:
                    yield node, dropped, kept


class _Replace(ast.NodeTransformer):
    def __init__(self, old: ast.AST, new: ast.AST) -> None:
        self.old, self.new = old, new

    def visit(self, node: ast.AST) -> ast.AST:
        return self.new if node is self.old else self.generic_visit(node)


def tidied(program: Program) -> str:
    """The text without whatever nothing uses any more."""
    while dead := next((statement for i, statement in enumerate(program.body[:-1]) if _is_dead(program, i)), None):
        program.body.remove(dead)
    if program.memory and memory.is_tidy(program) and not memory.uses(program.function, program.memory):
        with contextlib.suppress(Refused):
            program.set_memory(False)
    while unused := next((node for node in program.prelude if _is_unused(node, program)), None):
        program.prelude.remove(unused)
    return program.text()


def _is_dead(program: Program, index: int) -> bool:
    statement, others = program.body[index], program.body[:index] + program.body[index + 1 :]
    slots = memory.written(statement, program.memory)
    if slots is not None:
        elsewhere = {slot for other in others for _, used in memory.uses(other, program.memory) for slot in used}
        return memory.is_tidy(program) and elsewhere.isdisjoint(slots)
    if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name) and target_of(statement)):
        return False
    if isinstance(statement.value, ast.Name) and statement.value.id == target_of(statement):
        return True
    closures = [
        other
        for other in program.body[:index]
        if any(isinstance(n, (ast.FunctionDef, ast.Lambda)) for n in ast.walk(other))
    ]
    return not any(target_of(statement) in reads(other) for other in closures + program.body[index + 1 :])


def _is_unused(node: ast.stmt, program: Program) -> bool:
    if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
        defined = {node.name}
    elif isinstance(node, ast.Assign) and all(isinstance(target, (ast.Name, ast.Tuple)) for target in node.targets):
        defined = {item.id for target in node.targets for item in ast.walk(target) if isinstance(item, ast.Name)}
    else:
        return False
    return not any(defined & reads(other) for other in [*program.prelude, program.function] if other is not node)
