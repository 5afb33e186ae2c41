"""Finds endless loops and huge arrays in the text, since tracing never meets those in code that is not reached."""

import ast
import math
from collections.abc import Callable, Iterator

from ke.language import limits

_SHAPED = {
    "zeros": 1,
    "ones": 1,
    "empty": 1,
    "full": 1,
    "arange": 1,
    "eye": 2,
    "identity": 2,
}  # n gives n ** this elements
_WAYS_OUT = (ast.Break, ast.Return, ast.Raise, ast.Yield)
_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: float.__add__,
    ast.Sub: float.__sub__,
    ast.Mult: float.__mul__,
    ast.Pow: math.pow,
}


def size_problems(nodes: list[ast.AST]) -> Iterator[tuple[int, str]]:
    """`nodes` has each parent before its children."""
    sizes: dict[ast.AST, float] = {}
    can_exit: set[ast.AST] = set()  # the nodes that contain a break, return, raise or yield
    for node in reversed(nodes):
        if (size := _size(node, sizes)) is not None:
            sizes[node] = size
        if isinstance(node, _WAYS_OUT) or not can_exit.isdisjoint(ast.iter_child_nodes(node)):
            can_exit.add(node)
        if isinstance(node, ast.While) and node not in can_exit and sizes.get(node.test):
            yield node.lineno, "this loop is endless"
        elif isinstance(node, ast.For) and node not in can_exit and isinstance(node.iter, ast.Call):
            if sizes.get(node.iter, 0) > limits.WORK:
                yield node.lineno, "this loop is too long"
        elif isinstance(node, ast.Call) and _elements(node, sizes) > limits.ELEMENTS:
            yield node.lineno, f"this array is too large: the limit is {limits.ELEMENTS} elements"


def callee(call: ast.Call) -> str:
    """The last name of what is called."""
    return getattr(call.func, "id", "") or getattr(call.func, "attr", "")


def _elements(call: ast.Call, sizes: dict[ast.AST, float]) -> float:
    if callee(call) not in _SHAPED or not call.args or (callee(call) in ("arange", "eye") and len(call.args) > 1):
        return 0
    return math.prod([sizes.get(call.args[0], 0)] * _SHAPED[callee(call)])


def _size(node: ast.AST, sizes: dict[ast.AST, float]) -> float | None:
    """The value of a number, the product of a shape or the length of a range, if it is written out."""
    try:
        if isinstance(node, ast.Constant) and isinstance(node.value, (int, float)):
            return float(node.value)
        if isinstance(node, ast.BinOp) and not isinstance(node.left, (ast.Tuple, ast.List)):
            return _ARITHMETIC[type(node.op)](sizes[node.left], sizes[node.right])
        if isinstance(node, (ast.Tuple, ast.List)) and node.elts:
            return math.prod(sizes[side] for side in node.elts)
        if isinstance(node, ast.Call) and callee(node) in ("range", "int") and len(node.args) == 1:
            return sizes[node.args[0]]
    except OverflowError:
        return math.inf
    except (KeyError, ValueError):
        pass
    return None
