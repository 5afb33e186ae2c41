"""Graphs as instructions on numbered slots, each of which holds one number for every sequence.

An array here is a NumPy array of slots, so indexing, reshaping and joining cost nothing when the program runs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ke.engines.torch_ops import SMALL, matmul, operation, solve
from ke.language.graph import ELEMENTWISE, Graph, Node, Shape
from ke.language.slopes import FLAT

Slots = np.ndarray
Function = Callable[..., Sequence[Tensor]]
ZERO, ONE = 0, 1
_REDUCTIONS = {"prod": "multiply", "max": "maximum", "min": "minimum"}


class Instruction(NamedTuple):
    """`op` is one of ELEMENTWISE, `copy`, `without_nan`, `sum` over the last axis, or a Function."""

    op: str | Function
    operands: tuple[Slots, ...]
    results: tuple[Slots, ...]


Routines = dict[str, list[Instruction]]


def listed(*arrays: Slots) -> list[int]:
    return [slot for array in arrays for slot in array.ravel().tolist()]


def joined(*arrays: Slots) -> Slots:
    return np.array(listed(*arrays), int)


def collapsed(*arrays: Slots) -> tuple[Slots, ...]:
    """Arrays of one shape, with a length of one on each axis along which none of them changes."""
    for axis in range(arrays[0].ndim):
        firsts = tuple(array.take([0], axis) for array in arrays)
        if all((first == array).all() for first, array in zip(firsts, arrays, strict=True)):
            arrays = firsts
    return arrays


class Program:
    """Collects instructions, folds what it can, and reuses one that it already has. It is an `Algebra` for slopes."""

    def __init__(self, differentiable: bool) -> None:
        self.blocks: list[range] = []  # of slots that were made together, and so lie side by side
        self.block_of: list[int] = []
        self.numbers: dict[int, float] = {}
        self.steady: set[int] = set()  # the same at every row
        self.active: set[int] = set()  # what the parameters may move
        self.once: list[Instruction] = []  # those with steady results
        self._others: list[Instruction] = []
        self._differentiable = differentiable
        self._seen: dict[Any, Any] = {}
        self.number(0), self.number(1)

    def new(self, shape: Shape, steady: bool = False, active: bool = False) -> Slots:
        block = range(len(self.block_of), len(self.block_of) + math.prod(shape))
        self.block_of += [len(self.blocks)] * len(block)
        self.blocks.append(block)
        self.steady.update(block if steady else ())
        self.active.update(block if active else ())
        return np.arange(block.start, block.stop).reshape(shape)

    def number(self, number: float) -> Slots:
        if (key := float(number).hex()) not in self._seen:
            self._seen[key] = self.new((), steady=True)
            self.numbers[int(self._seen[key])] = float(number)
        return self._seen[key]

    def is_number(self, value: Slots) -> bool:
        return self.numbers.keys() >= set(listed(value))

    def taken(self) -> list[Instruction]:
        """The instructions since the last call, but for those that run once."""
        taken, self._others = self._others, []
        return taken

    def __call__(self, op: str, *operands: Slots) -> Slots:
        """An elementwise operation."""
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
        operands = collapsed(*np.broadcast_arrays(*operands))
        if op in ("add", "multiply"):
            for a, b in operands, operands[::-1]:
                if (a == (ONE if op == "multiply" else ZERO)).all():
                    return np.broadcast_to(b, shape)
        return np.broadcast_to(self.add(op, operands, [operands[0].shape])[0], shape)

    def sum(self, terms: Slots) -> Slots:
        """Over the last axis."""
        if terms.shape[-1] == 1:
            return terms[..., 0]
        if terms.shape[-1] == 2:
            return self("add", terms[..., 0], terms[..., 1])
        return self.add("sum", [terms], [terms.shape[:-1]])[0]

    def matmul(self, a: Slots, b: Slots) -> Slots:
        left, right = np.broadcast_arrays(a[..., :, None, :], b.swapaxes(-1, -2)[..., None, :, :])
        for weights, values in (left, right), (right, left):
            if (weights <= ONE).all():  # as H and F often are: it picks and adds
                order = np.argsort(-weights, -1, kind="stable")[..., : max(weights.sum(-1).max(), 1)]
                return self.sum(np.take_along_axis(np.where(weights, values, ZERO), order, -1))
        if a.shape[-1] > SMALL:  # all its products at once would take too much memory
            return self.add(_large_matmul, [a, b], [left.shape[:-1]])[0]
        return self.sum(self("multiply", left, right))

    def add(self, op: str | Function, operands: Sequence[Slots], shapes: Sequence[Shape]) -> tuple[Slots, ...]:
        key = op, *((operand.shape, operand.tobytes()) for operand in operands)
        if key not in self._seen:
            read = listed(*operands)
            steady, active = self.steady.issuperset(read), op not in FLAT and not self.active.isdisjoint(read)
            operands = tuple(operands if steady else map(self._side_by_side, operands))
            self._seen[key] = tuple(self.new(shape, steady, active) for shape in shapes)
            (self.once if steady else self._others).append(Instruction(op, operands, self._seen[key]))
        return self._seen[key]

    def _side_by_side(self, operand: Slots) -> Slots:
        """A steady array is collected from its blocks once, and not at every row."""
        slots = set(listed(operand))
        is_scattered = slots <= self.steady and len({self.block_of[slot] for slot in slots}) > 1
        return self("copy", operand) if is_scattered else operand

    def inline(self, graph: Graph, inputs: dict[str, Slots]) -> tuple[dict[str, Slots], Slots]:
        """The graph's outputs and its flags."""
        values: list[Any] = []
        for i, node in enumerate(graph.nodes):
            args = [values[arg] for arg in node.args]
            value: Any
            if node.op == "input":
                value = inputs[node.detail]
            elif node.op == "constant":
                value = joined(*map(self.number, np.ravel(node.detail))).reshape(node.shape)
            elif node.op == "gather":
                value = joined(*args)[node.detail].reshape(node.shape)
            elif node.op == "part":
                value = args[0][node.detail]
            elif node.op in ELEMENTWISE:
                value = self(node.op, *args)
            elif node.op in ("sum", "matmul"):
                value = getattr(self, node.op)(*args)
            elif node.op in _REDUCTIONS:
                value = self._by_halves(_REDUCTIONS[node.op], *args)
            else:
                parts = {part.detail: part.shape for part in graph.nodes if part.op == "part" and part.args == (i,)}
                value = self.add(self._matrix_function(node), args, [shape for _, shape in sorted(parts.items())])
            values.append(value)
        return {name: values[i] for name, i in graph.outputs.items()}, values[graph.flags]

    def _by_halves(self, op: str, values: Slots) -> Slots:
        while half := values.shape[-1] // 2:
            values = np.concatenate([self(op, values[..., :half], values[..., -half:]), values[..., half:-half]], -1)
        return values[..., 0]

    def _matrix_function(self, node: Node) -> Function:
        if node.op == "solve":
            return solve
        function = operation(node, [], torch.device("cpu"))
        if not self._differentiable:
            return function
        # Torch's own decompositions then, whose signs are those that the reverse pass will find.
        return torch.enable_grad()(lambda *args: function(*(a if a.requires_grad else leaf(a) for a in args)))


def leaf(values: Tensor) -> Tensor:
    return values.clone().requires_grad_()


def _large_matmul(a: Tensor, b: Tensor) -> tuple[Tensor]:
    return (matmul(a, b),)
