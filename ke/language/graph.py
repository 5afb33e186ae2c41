"""The graph of a traced function, for one track. Every value is float64; truth is 1.0 or 0.0.

While a source is interpreted, an array is a NumPy array of *references*, one an element. Indexing, reshaping, stacking
and assignment only move references, so real NumPy does them and they leave no trace. A reference above zero names an
element of a node; any other names a constant, and reference 0 is 0.0, so NumPy's zero padding means what it says.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ke.language.limits import TooLarge

Shape = tuple[int, ...]
_OFFSET_BITS = 16

# What each operation means. These also fold constants; every engine has a table with the same names.
_UFUNCS = (
    "add subtract multiply divide power fmod negative absolute sign floor rint sqrt exp expm1 log log1p sin cos tan "
    "arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh maximum minimum less less_equal equal where"
)
ELEMENTWISE: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in _UFUNCS.split()} | {
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
}
REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.sum, "prod": np.prod, "max": np.max, "min": np.min}
MATRIX_FUNCTIONS = ("solve", "cholesky", "det", "pinv", "expm", "eigh", "eig", "svd", "qr")


@dataclass(frozen=True, eq=False)
class Node:
    """One operation. `args` are earlier nodes.

    | op | args | detail |
    |---|---|---|
    | input | | its name |
    | constant | | the array |
    | gather | any | for each element, its place in the args, flattened and joined |
    | one of ELEMENTWISE | of the result's rank, broadcast | |
    | one of REDUCTIONS | one, reduced over its last axis | |
    | matmul | two, of equal leading shape | |
    | one of MATRIX_FUNCTIONS | matrices; the result is a tuple | an option |
    | part | one of the row above | which of its results |
    """

    op: str
    args: tuple[int, ...]
    shape: Shape
    detail: Any = None
    line: int | None = None  # of the user's source


class Builder:
    """Collects nodes, and reuses one that it already has."""

    def __init__(self, spend: Callable[[int], None], line: Callable[[], int | None]) -> None:
        self.nodes: list[Node] = []
        self._spend, self._line = spend, line
        self._seen: dict[tuple, int] = {}
        self._constants = [0.0]
        self._constant_refs = {(0.0).hex(): 0}

    def add(self, op: str, args: tuple[int, ...], shape: Shape, detail: Any = None) -> int:
        key = (op, args, shape, detail.tobytes() if isinstance(detail, np.ndarray) else detail)
        if key not in self._seen:
            if math.prod(shape) > 1 << _OFFSET_BITS:  # its references would run into those of the next node
                raise TooLarge(f"a value of shape {shape} is too large")
            self._spend(math.prod(shape) // 8)
            self._seen[key] = len(self.nodes)
            self.nodes.append(Node(op, args, shape, detail, self._line()))
        return self._seen[key]

    def refs(self, node: int) -> np.ndarray:
        first, shape = (node + 1) << _OFFSET_BITS, self.nodes[node].shape
        return np.arange(first, first + math.prod(shape)).reshape(shape)

    def input(self, name: str, shape: Shape) -> np.ndarray:
        return self.refs(self.add("input", (), shape, name))

    def constant(self, values: Any) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        self._spend(1 + values.size // 6)
        refs = []
        for value in values.ravel().tolist():
            refs.append(self._constant_refs.setdefault(value.hex(), -len(self._constants)))
            if -refs[-1] == len(self._constants):
                self._constants.append(value)
        return np.array(refs, dtype=np.int64).reshape(values.shape)

    def values(self, refs: np.ndarray) -> np.ndarray | None:
        """The numbers behind the references, if all are constants."""
        flat = refs.ravel().tolist()
        self._spend(len(flat) // 30)
        if flat and max(flat) > 0:
            return None
        return np.array([self._constants[-ref] for ref in flat]).reshape(refs.shape)

    def node(self, refs: np.ndarray) -> int:
        """A node that holds exactly these elements."""
        values = self.values(refs)
        if values is not None:
            return self.add("constant", (), refs.shape, values)
        flat = refs.ravel().tolist()
        owner = (flat[0] >> _OFFSET_BITS) - 1
        if owner >= 0 and self.nodes[owner].shape == refs.shape and flat == self.refs(owner).ravel().tolist():
            return owner
        self._spend(4 + len(flat) // 8)
        sources = sorted({(ref >> _OFFSET_BITS) - 1 for ref in flat if ref > 0})
        shifts, size = {}, 0
        for source in sources:
            shifts[source + 1] = size - ((source + 1) << _OFFSET_BITS)
            size += math.prod(self.nodes[source].shape)
        constants = {ref: size + i for i, ref in enumerate(dict.fromkeys(ref for ref in flat if ref <= 0))}
        if constants:
            sources.append(self.node(np.array(list(constants))))
        places = [ref + shifts[ref >> _OFFSET_BITS] if ref > 0 else constants[ref] for ref in flat]
        return self.add("gather", tuple(sources), refs.shape, np.array(places))

    def apply(self, op: str, operands: Iterable[np.ndarray], shape: Shape) -> np.ndarray:
        """An elementwise operation, a reduction or a matrix product."""
        self._spend(8)
        operands = list(operands)
        values = [self.values(operand) for operand in operands]
        if math.prod(shape) == 0:
            return np.zeros(shape, dtype=np.int64)
        if all(value is not None for value in values):
            if op in REDUCTIONS:
                return self.constant(REDUCTIONS[op](values[0], axis=-1))
            return self.constant(ELEMENTWISE.get(op, np.matmul)(*values))
        return self.refs(self.add(op, tuple(self.node(operand) for operand in operands), shape))

    def redo(self, node: Node, args: list[Any]) -> Any:
        """The operation of another graph's node on these references, folded if they are constants."""
        if node.op == "constant":
            return self.constant(node.detail)
        if node.op == "gather":
            return np.concatenate([arg.ravel() for arg in args])[node.detail].reshape(node.shape)
        if node.op == "part":
            return self.refs(self.add("part", (args[0],), node.shape, node.detail))
        if node.op == "where":
            return self.where(*args)
        if node.op in MATRIX_FUNCTIONS:  # only its parts have references
            return self.add(node.op, tuple(map(self.node, args)), (), node.detail)
        return self.apply(node.op, args, node.shape)

    def elementwise(self, op: str, *operands: np.ndarray) -> np.ndarray:
        shape = np.broadcast(*operands).shape
        ranked = [operand.reshape((1,) * (len(shape) - operand.ndim) + operand.shape) for operand in operands]
        return self.apply(op, ranked, shape)

    def where(self, condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        known = self.values(condition)
        if known is not None:
            return np.where(known != 0, a, b)
        # Elements that agree keep their reference, and so a constant stays one.
        return np.where(a == b, a, self.elementwise("where", condition, a, b))

    def factor(self, op: str, operands: list[np.ndarray], shapes: list[Shape], option: Any = None) -> list[np.ndarray]:
        """A matrix function with several results."""
        self._spend(20 + sum(operand.size * max(operand.shape, default=1) for operand in operands) // 50)
        node = self.add(op, tuple(self.node(operand) for operand in operands), (), option)
        return [self.refs(self.add("part", (node,), shape, i)) for i, shape in enumerate(shapes)]


@dataclass(frozen=True)
class Hazard:
    """Something that goes wrong on some data only, such as a singular matrix."""

    line: int | None
    reason: str


@dataclass(frozen=True, eq=False)
class Graph:
    """A finished graph, with named inputs and outputs. The node `flags` has an element for each hazard."""

    nodes: tuple[Node, ...]
    outputs: dict[str, int]
    flags: int
    hazards: tuple[Hazard, ...]

    @classmethod
    def pruned(cls, nodes: Sequence[Node], outputs: dict[str, int], flags: int, hazards: Iterable[Hazard]) -> "Graph":
        """With only what the outputs and the flags need. A matrix function keeps all of its results."""
        needed = {*outputs.values(), flags}
        for i in reversed(range(len(nodes))):
            if i in needed:
                needed.update(nodes[i].args)
        needed.update(i for i, node in enumerate(nodes) if node.op == "part" and node.args[0] in needed)
        new = {old: i for i, old in enumerate(sorted(needed))}
        kept = tuple(replace(nodes[i], args=tuple(new[arg] for arg in nodes[i].args)) for i in new)
        return cls(kept, {name: new[i] for name, i in outputs.items()}, new[flags], tuple(hazards))

    def only(self, *names: str) -> "Graph":
        return Graph.pruned(self.nodes, {name: self.outputs[name] for name in names}, self.flags, self.hazards)

    @cached_property
    def inputs(self) -> dict[str, Shape]:
        return {node.detail: node.shape for node in self.nodes if node.op == "input"}

    @cached_property
    def work(self) -> int:
        """About how many scalar operations it takes."""
        computed = [node for node in self.nodes if node.op not in ("input", "constant", "gather", "part")]
        inner = [self.nodes[node.args[0]].shape[-1] if node.op == "matmul" else 1 for node in computed]
        return sum(math.prod(node.shape) * length for node, length in zip(computed, inner, strict=True))

    @cached_property
    def output_shapes(self) -> dict[str, Shape]:
        return {name: self.nodes[i].shape for name, i in self.outputs.items()}
