"""The Jacobian of a graph, as a graph, by forward differentiation.

A tangent has a leading axis for the components of x. Zeros and ones are folded element by element, so a Jacobian
costs only what its entries do, and the entries that are constant are known to be.
"""

import functools
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language.graph import ELEMENTWISE, Builder, Graph, Node
from ke.language.machine import machine
from ke.language.slopes import FLAT, SLOPES
from ke.language.trace import floats, trace

# These have no slope where they start from zero, as a norm does. Zero is right for a drag of v |v|, and never harms.
_SINGULAR = {"sqrt", "power", "arctan2"}


def with_jacobian(graph: Graph, n: int) -> Graph:
    """From a graph with an input `x` of size n and an output `value`, one that also gives their `jacobian`."""

    def outputs() -> dict[str, Any]:
        running = machine()
        t = _Forward(running.graph)
        values: list[Any] = []
        tangents: list[Any] = []  # None for a node that x does not move
        for node in graph.nodes:
            running.line, args = node.line, [values[arg] for arg in node.args]
            moves = [tangents[arg] for arg in node.args]
            value = t.graph.input(node.detail, node.shape) if node.op == "input" else t.graph.redo(node, args)
            if node.op == "input":
                tangent = t.graph.constant(np.eye(n)) if node.detail == "x" else None
            elif node.op in FLAT or all(move is None for move in moves):
                tangent = None
            elif node.op == "part":
                tangent = t.part(graph.nodes[node.args[0]], node.detail, value, *moves[0])
            else:
                shapes = [(n, *graph.nodes[arg].shape) for arg in node.args]
                moves = [np.zeros(s, int) if move is None else move for move, s in zip(moves, shapes, strict=True)]
                tangent = t.tangent(node, value, args, moves)
            values.append(value)
            tangents.append(tangent if not isinstance(tangent, np.ndarray) or tangent.any() else None)
        for flag, hazard in zip(values[graph.flags].tolist(), graph.hazards, strict=True):
            running.add_hazard(flag, hazard)
        value, tangent = values[graph.outputs["value"]], tangents[graph.outputs["value"]]
        jacobian = np.zeros((len(value), n), int) if tangent is None else tangent.T
        return {"value": value, "jacobian": jacobian}

    # The limit on a source's work holds for its Jacobian too.
    return trace(lambda: {name: floats(refs) for name, refs in machine().isolated(outputs)[0].items()})


class _Forward:
    def __init__(self, graph: Builder) -> None:
        self.graph, self._one = graph, graph.constant(1.0)

    def __call__(self, op: str, *operands: np.ndarray) -> np.ndarray:
        return self.graph.where(*operands) if op == "where" else self.graph.elementwise(op, *operands)

    def number(self, number: float) -> np.ndarray:
        return self.graph.constant(number)

    def is_number(self, value: np.ndarray) -> bool:
        return self.graph.values(value) is not None

    def tangent(self, node: Node, y: Any, x: list[np.ndarray], moves: list[np.ndarray]) -> Any:
        if node.op == "gather":
            joined = np.hstack([move.reshape(len(move), -1) for move in moves])
            return joined[:, node.detail].reshape(len(joined), *node.shape)
        if node.op == "matmul":
            return self._plus(self._matmul(moves[0], x[1]), self._matmul(x[0], moves[1]))
        if node.op == "where":
            return np.broadcast_to(self.graph.where(x[0], moves[1], moves[2]), (len(moves[0]), *node.shape))
        if node.op in ELEMENTWISE:
            terms = [self._times(self._slope(node.op, i, y, x), move) for i, move in enumerate(moves) if move.any()]
            return np.broadcast_to(functools.reduce(self._plus, terms), (len(moves[0]), *node.shape))
        if node.op == "sum":
            return self._sum(moves[0])
        if node.op in ("prod", "max", "min"):
            return self._folded({"prod": "multiply", "max": "maximum", "min": "minimum"}[node.op], x[0], moves[0])
        return x, moves  # a matrix function, whose parts have the tangents

    def part(self, function: Node, index: int, y: np.ndarray, x: list[np.ndarray], moves: list[np.ndarray]) -> Any:
        if function.op not in ("solve", "det"):
            raise Refused(f"{function.op} of a matrix that depends on x has no Jacobian here", function.line)
        if index:  # whether the matrix is singular
            return None
        identity = np.broadcast_to(self.graph.constant(np.eye(x[0].shape[-1])), x[0].shape)
        inverse, _ = self.graph.factor("solve", [x[0], identity], [x[0].shape, x[0].shape[:-2]])
        if function.op == "det":
            return self._times(y, self._sum(self._matmul(inverse, moves[0]).diagonal(axis1=-2, axis2=-1)))
        return self._matmul(inverse, self._plus(moves[1], self._times(self.number(-1), self._matmul(moves[0], y))))

    def _slope(self, op: str, i: int, y: np.ndarray, x: list[np.ndarray]) -> np.ndarray:
        slope = SLOPES[op](self, i, y, *x)
        if op in _SINGULAR:
            return self("where", self("less", self("absolute", slope), self.number(np.inf)), slope, self.number(0))
        return slope

    def _folded(self, op: str, x: np.ndarray, move: np.ndarray) -> np.ndarray:
        """A reduction, as one elementwise operation after another."""
        y, tangent = x[..., 0], move[..., 0]
        for k in range(1, x.shape[-1]):
            pair, y = [y, x[..., k]], self(op, y, x[..., k])
            first, second = (self._slope(op, i, y, pair) for i in range(2))
            tangent = self._plus(self._times(first, tangent), self._times(second, move[..., k]))
        return tangent

    def _times(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        folded = np.where((a == 0) | (b == 0), 0, np.where(a == self._one, b, a))
        return self._computed("multiply", a, b, folded, (folded != 0) & (a != self._one) & (b != self._one))

    def _plus(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a, b = np.broadcast_arrays(a, b)
        return self._computed("add", a, b, np.where(a == 0, b, a), (a != 0) & (b != 0))

    def _computed(self, op: str, a: np.ndarray, b: np.ndarray, result: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        constant = (a <= 0) & (b <= 0)
        for places in (wanted & constant, wanted & ~constant):
            if places.any():
                result[places] = self(op, a[places], b[places])
        return result

    def _sum(self, terms: np.ndarray) -> np.ndarray:
        return functools.reduce(self._plus, np.moveaxis(terms, -1, 0))

    def _matmul(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        products = (self._times(a[..., :, k, None], b[..., None, k, :]) for k in range(a.shape[-1]))
        return functools.reduce(self._plus, products)


def is_linear(graph: Graph) -> bool:
    """Whether `value` is a matrix times `x`, where the matrix may depend on other inputs. False if in doubt."""
    linear: list[Any] = []  # by element; a zero is both linear and fixed
    fixed: list[Any] = []
    for node in graph.nodes:
        L, K = [linear[arg] for arg in node.args], [fixed[arg] for arg in node.args]
        own: Any = False
        still: Any = all(np.all(arg) for arg in K)
        if node.op == "input":
            own, still = node.detail == "x", node.detail != "x"
        elif node.op == "constant":
            own = node.detail == 0
        elif node.op == "gather":
            own, still = (np.hstack([np.ravel(a) for a in kind])[node.detail].reshape(node.shape) for kind in (L, K))
        elif node.op in ("add", "subtract", "negative", "sum"):
            own = all(np.all(arg) for arg in L)
        elif node.op in ("multiply", "matmul", "divide"):
            own = (np.all(L[0]) & np.all(K[1])) | (np.all(K[0]) & np.all(L[1]) & (node.op != "divide"))
        linear.append(np.broadcast_to(own, node.shape))
        fixed.append(np.broadcast_to(still, node.shape))
    return bool(linear[graph.outputs["value"]].all())
