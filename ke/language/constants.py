"""The numbers of a source that can be fitted, and writing fitted ones back."""

import ast
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ke.errors import Refused
from ke.language.helpers import definitions, own_names
from ke.language.size_checks import callee

T = TypeVar("T")
_GUARDS = 1e-9, 1e15  # a number outside these guards against zero or overflow


def tunable_numbers(tree: ast.AST, offsets: bool = False) -> list[ast.Constant]:
    """The floats, in the order of the text. Integers are structure, and so is a 0.0 that does not switch a term off.

    With `offsets`, as for a model, a 0.0 that is added or given a name counts too. In a filter, so much of the algebra
    is left alone as can be told from the text.
    """
    helpers = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)} | definitions().keys()
    found, waiting, pins = [], [tree], "fixed" not in own_names(tree)
    while waiting:
        parent = waiting.pop()
        pinned = pins and isinstance(parent, ast.Call) and getattr(parent.func, "id", None) == "fixed"
        for node in () if pinned or isinstance(parent, ast.JoinedStr) else ast.iter_child_nodes(parent):
            waiting.append(node)
            if isinstance(node, ast.Constant) and isinstance(node.value, float):
                if node.value != 0:
                    found += [node] * (_is_ordinary(node, parent) and (offsets or not _is_algebra(node, parent)))
                elif _is_switch(node, parent, helpers) or (offsets and _is_offset(parent, tree)):
                    found.append(node)
    return sorted(found, key=lambda node: (node.lineno, node.col_offset))


def _is_offset(parent: ast.AST, tree: ast.AST) -> bool:
    if isinstance(parent, ast.BinOp | ast.AugAssign):
        return isinstance(parent.op, ast.Add | ast.Sub)
    assignments = [node for node in ast.iter_child_nodes(tree) if isinstance(node, ast.Assign | ast.AnnAssign)]
    return any(parent is node or (parent is node.value and isinstance(parent, ast.Tuple)) for node in assignments)


def _is_ordinary(number: Any, parent: ast.AST) -> bool:
    """An integral exponent stays, because a negative base has no other."""
    if isinstance(parent, ast.Call):
        is_exponent = callee(parent) in ("power", "pow", "float_power") and number in parent.args[1:]
    else:
        is_exponent = isinstance(parent, ast.BinOp) and isinstance(parent.op, ast.Pow) and number is parent.right
    return _GUARDS[0] < number.value < _GUARDS[1] and not (is_exponent and number.value.is_integer())


def _is_algebra(number: Any, parent: ast.AST) -> bool:
    """The half in `0.5 * (P + P.T)`, and the one in `1.0 - rate`."""
    if not isinstance(parent, ast.BinOp):
        return False
    if isinstance(parent.op, ast.Sub):
        return number.value == 1 and number is parent.left
    other = parent.right if number is parent.left else parent.left
    return number.value in (0.5, 2) and is_symmetrized(other)


def is_symmetrized(node: ast.AST) -> bool:
    """Whether it is a matrix plus its transpose."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)):
        return False
    plain, transposed = sorted((ast.unparse(node.left), ast.unparse(node.right)), key=len)
    forms = "{}.T", "({}).T", "{}.transpose()", "np.transpose({})", "{}.mT"
    return transposed in [form.format(plain) for form in forms] or transposed.startswith(f"{plain}.transpose(")


def _is_switch(zero: ast.Constant, parent: ast.AST, helpers: set[str]) -> bool:
    if isinstance(parent, ast.AugAssign):
        return isinstance(parent.op, ast.Add | ast.Sub)
    if isinstance(parent, ast.BinOp):
        return isinstance(parent.op, ast.Mult) or (isinstance(parent.op, ast.Pow) and zero is parent.right)
    return isinstance(parent, ast.Call) and getattr(parent.func, "id", None) in helpers


def with_most_free(
    trace: Callable[[list[ast.Constant]], T], numbers: list[ast.Constant]
) -> tuple[T, list[ast.Constant]]:
    """Traced with as many of the numbers free as can be. One that sets a size or an index, say, has to stay."""
    try:
        return trace(numbers), numbers
    except Refused:
        traced = trace([])
    free: list[ast.Constant] = []
    waiting = [numbers]
    for _ in range(24):  # halve the groups that fail, within a bound on the work
        if not waiting:
            break
        group = waiting.pop()
        try:
            traced, free = trace(free + group), free + group
        except Refused:
            waiting += [group[: len(group) // 2], group[len(group) // 2 :]] if len(group) > 1 else []
    return traced, free


def rounded(value: float, digits: int, ceiling: float = math.inf) -> float:
    """It stays below its ceiling."""
    return float(f"{math.copysign(min(abs(value), ceiling * (1 - 0.15 * 0.1 ** (digits - 1))), value):.{digits}g}")


def with_numbers(source: str, numbers: Sequence[ast.Constant], values: Sequence[float]) -> str:
    """The source with other values in those places. Its comments and layout stay."""
    lines = source.encode().splitlines(keepends=True)  # columns count bytes
    places = sorted(zip(numbers, values, strict=True), key=lambda pair: (pair[0].lineno, pair[0].col_offset))
    for number, value in reversed(places):
        if value != number.value:
            line = lines[number.lineno - 1]
            before, after = line[: number.col_offset], line[number.end_col_offset :]
            text = f"({value!r})" if value < 0 and after.lstrip().startswith(b"**") else repr(value)
            lines[number.lineno - 1] = before + text.encode() + after
    return b"".join(lines).decode()
