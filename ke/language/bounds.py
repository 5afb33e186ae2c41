"""The range of a computed integer, so that a loop or a slice needs few cases.

It only saves work: a track that falls outside the range fails, so a poor estimate cannot give a wrong number.
"""

import math

import numpy as np

from ke.language.arrays import Array
from ke.language.graph import ELEMENTWISE, Node
from ke.language.machine import machine

Interval = tuple[float, float]
_UNBOUNDED = (-math.inf, math.inf)
_INCREASING = ("add", "floor", "rint", "minimum", "maximum", "tanh", "exp")
_DEPTH = 24


def bounds(value: Array) -> Interval:
    graph = machine().graph
    found: dict[int, Interval] = {}

    def of(i: int, depth: int) -> Interval:
        if i not in found:
            node = graph.nodes[i]
            machine().spend(2 + len(node.args))
            if depth == _DEPTH or node.op in ("matmul", "part"):
                return _UNBOUNDED
            args = [of(arg, depth + 1) for arg in node.args]
            low, high = _of_where(node, args) if node.op == "where" else _of_node(node, args)
            found[i] = (low, high) if low <= high else _UNBOUNDED  # a NaN bound means unbounded
        return found[i]

    return of(graph.node(value.refs), 0)


def _of_node(node: Node, args: list[Interval]) -> Interval:
    if node.op == "constant":
        return node.detail.min(), node.detail.max()
    if node.op in ("less", "less_equal", "equal"):
        return 0, 1
    if node.op in ("gather", "max", "min"):
        return min(low for low, _ in args), max(high for _, high in args)
    if node.op in _INCREASING:
        return tuple(ELEMENTWISE[node.op](*args))
    if node.op == "negative":
        return -args[0][1], -args[0][0]
    if node.op == "subtract":
        return args[0][0] - args[1][1], args[0][1] - args[1][0]
    if node.op == "multiply" or (node.op == "divide" and args[1][0] > 0):
        corners = ELEMENTWISE[node.op](np.array(args[0])[:, None], args[1])
        return corners.min(), corners.max()
    if node.op == "sum":
        count = machine().graph.nodes[node.args[0]].shape[-1]
        return count * args[0][0], count * args[0][1]
    return (0, math.inf) if node.op in ("absolute", "sqrt") else _UNBOUNDED


def _of_where(node: Node, args: list[Interval]) -> Interval:
    """Python's min and max are a `where` on the comparison of its two sides."""
    test, (_, a, b) = machine().graph.nodes[node.args[0]], args
    if test.op in ("less", "less_equal") and sorted(test.args) == sorted(node.args[1:]):
        pick = min if test.args == node.args[1:] else max
        return pick(a[0], b[0]), pick(a[1], b[1])
    return min(a[0], b[0]), max(a[1], b[1])
