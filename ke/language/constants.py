"""The numbers of a source that can be fitted, and writing fitted ones back."""

import ast
from collections.abc import Sequence
from typing import Any

from ke.errors import Refused
from ke.filters.system import System, Task
from ke.language import checks
from ke.language.graph import Step
from ke.language.size_checks import callee
from ke.language.trace import trace

_GUARDS = 1e-9, 1e15  # a number outside these guards against zero or overflow


def tunable_numbers(tree: ast.AST) -> list[ast.Constant]:
    """The floats, in the order of the text. Integers are structure. So is 0.0, unless it switches a term off."""
    helpers = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    found, waiting = [], [tree]
    while waiting:
        parent = waiting.pop()
        for node in () if isinstance(parent, ast.JoinedStr) else ast.iter_child_nodes(parent):
            waiting.append(node)
            if isinstance(node, ast.Constant) and isinstance(node.value, float):
                if _is_switch(node, parent, helpers) if node.value == 0 else _is_ordinary(node, parent):
                    found.append(node)
    return sorted(found, key=lambda node: (node.lineno, node.col_offset))


def _is_ordinary(number: Any, parent: ast.AST) -> bool:
    """A whole exponent stays, because a negative base has no other."""
    if isinstance(parent, ast.Call):
        is_exponent = callee(parent) in ("power", "pow", "float_power") and number in parent.args[1:]
    else:
        is_exponent = isinstance(parent, ast.BinOp) and isinstance(parent.op, ast.Pow) and number is parent.right
    return _GUARDS[0] < number.value < _GUARDS[1] and not (is_exponent and number.value.is_integer())


def _is_switch(zero: ast.Constant, parent: ast.AST, helpers: set[str]) -> bool:
    if isinstance(parent, ast.BinOp):
        return isinstance(parent.op, ast.Mult) or (isinstance(parent.op, ast.Pow) and zero is parent.right)
    return isinstance(parent, ast.Call) and getattr(parent.func, "id", None) in helpers


def trace_for_fitting(
    source: str, system: System, memory_size: int, task: Task = "se"
) -> tuple[Step, list[ast.Constant]]:
    """The graph with as many numbers free as can be. One that sets a size or an index, say, has to stay."""

    def with_free(numbers: list[ast.Constant]) -> Step:
        return trace(source, system, memory_size, [(number.lineno, number.col_offset) for number in numbers], task)

    numbers = tunable_numbers(checks.parse(source))
    try:
        return with_free(numbers), numbers
    except Refused:
        step = with_free([])
    free: list[ast.Constant] = []
    waiting = [numbers]
    for _ in range(24):  # halve the groups that fail, within a bound on the work
        if not waiting:
            break
        group = waiting.pop()
        try:
            step, free = with_free(free + group), free + group
        except Refused:
            waiting += [group[: len(group) // 2], group[len(group) // 2 :]] if len(group) > 1 else []
    return step, free


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def with_numbers(source: str, numbers: Sequence[ast.Constant], values: Sequence[float]) -> str:
    """The source with other values in those places. Its comments and layout stay."""
    lines = source.encode().splitlines(keepends=True)  # columns count bytes
    places = sorted(zip(numbers, values, strict=True), key=lambda pair: (pair[0].lineno, pair[0].col_offset))
    for number, value in reversed(places):
        if value != number.value:
            line = lines[number.lineno - 1]
            lines[number.lineno - 1] = line[: number.col_offset] + repr(value).encode() + line[number.end_col_offset :]
    return b"".join(lines).decode()
