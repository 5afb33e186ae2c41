"""Lowers a graph of arrays to a tape of scalars. An array here is a NumPy array of positions on the tape."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ke.engines.fused.tape import ONE, ZERO, Tape, Unsupported, Value
from ke.language.graph import ELEMENTWISE, MATRIX_FUNCTIONS, Graph

Rows = list[list[Value]]
_REDUCTIONS = {"sum": "add", "prod": "multiply", "max": "maximum", "min": "minimum"}


def lower(graph: Graph, tape: Tape, inputs: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Value]]:
    """Appends the graph to the tape, and returns its outputs and its failure flags."""
    values: list[Any] = []
    for node in graph.nodes:
        args = [values[arg] for arg in node.args]
        value: Any
        if node.op == "input":
            value = inputs[node.detail]
        elif node.op == "constant":
            value = _numbers(tape, node.detail)
        elif node.op == "gather":
            value = np.concatenate([arg.ravel() for arg in args])[node.detail].reshape(node.shape)
        elif node.op == "part":
            value = args[0][node.detail]
        elif node.op in ELEMENTWISE:
            value = _elementwise(tape, node.op, *args)
        elif node.op in _REDUCTIONS:
            rows = args[0].reshape(-1, args[0].shape[-1]).tolist()
            combine = functools.partial(tape, _REDUCTIONS[node.op])
            value = np.array([functools.reduce(combine, row) for row in rows]).reshape(node.shape)
        elif node.op == "matmul":
            value = _each_matrix(_product, tape, args)[0]
        elif node.op in _MATRIX_FUNCTIONS:
            value = _each_matrix(_MATRIX_FUNCTIONS[node.op], tape, args)
        else:
            raise Unsupported(f"it uses {node.op}")
        values.append(value)
    return {name: values[i] for name, i in graph.outputs.items()}, values[graph.flags].tolist()


def _numbers(tape: Tape, array: Any) -> np.ndarray:
    return np.array([tape.number(number) for number in np.ravel(array).tolist()], int).reshape(np.shape(array))


def _elementwise(tape: Tape, op: str, *args: Any) -> np.ndarray:
    operands = np.broadcast_arrays(*args)
    scalars = zip(*(operand.ravel().tolist() for operand in operands), strict=True)
    return np.array([tape(op, *scalar) for scalar in scalars], int).reshape(operands[0].shape)


def _each_matrix(function: Callable[..., tuple], tape: Tape, args: list[np.ndarray]) -> list[np.ndarray]:
    stack = args[0].shape[:-2]
    results = [function(tape, *(arg[i].tolist() for arg in args)) for i in np.ndindex(stack)]
    return [np.array(part).reshape(stack + np.shape(part[0])) for part in zip(*results, strict=True)]


def _dot(tape: Tape, left: Any, right: Any, total: Value = ZERO, negated: bool = False) -> Value:
    for a, b in zip(left, right, strict=False):
        if a and b:
            total = tape.product(a, b, total, negated)
    return total


def _product(tape: Tape, a: Rows, b: Rows) -> tuple[Rows]:
    columns = list(zip(*b, strict=True))
    return ([[_dot(tape, row, column) for column in columns] for row in a],)


def _eliminate(tape: Tape, rows: Rows) -> tuple[Value, list[Value]]:
    """Gaussian elimination with partial pivoting, in place. Gives the sign of the permutation, and 1 / each pivot."""
    sign, inverses = ONE, []
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            if rows[i][k] != ZERO:
                swap = tape("less", tape("absolute", rows[k][k]), tape("absolute", rows[i][k]))
                sign = tape("where", swap, tape("negative", sign), sign)
                pairs = list(zip(rows[k][k:], rows[i][k:], strict=True))
                rows[k][k:] = [tape("where", swap, b, a) for a, b in pairs]
                rows[i][k:] = [tape("where", swap, a, b) for a, b in pairs]
        inverses.append(tape("divide", ONE, rows[k][k]))
        for row in rows[k + 1 :]:
            factor = tape.product(row[k], inverses[k])
            row[k + 1 :] = [
                tape.product(factor, a, b, True) for a, b in zip(rows[k][k + 1 :], row[k + 1 :], strict=True)
            ]
    return sign, inverses


def _any_zero(tape: Tape, rows: Rows) -> Value:
    return functools.reduce(functools.partial(tape, "add"), (tape("equal", row[k], ZERO) for k, row in enumerate(rows)))


def _solve(tape: Tape, a: Rows, b: Rows) -> tuple[Rows, Value]:
    n, rows = len(a), [left + right for left, right in zip(a, b, strict=True)]
    _, inverses = _eliminate(tape, rows)
    solution: Rows = []
    for k in reversed(range(n)):
        rests = [
            _dot(tape, rows[k][k + 1 : n], [row[j] for row in solution], rows[k][n + j], True) for j in range(len(b[0]))
        ]
        solution.insert(0, [tape.product(rest, inverses[k]) for rest in rests])
    return solution, tape("less", ZERO, _any_zero(tape, rows))


def _det(tape: Tape, a: Rows) -> tuple[Value]:
    sign, _ = _eliminate(tape, a)
    product = functools.reduce(functools.partial(tape, "multiply"), (row[k] for k, row in enumerate(a)), sign)
    return (tape("where", _any_zero(tape, a), ZERO, product),)


def _cholesky(tape: Tape, a: Rows) -> tuple[Rows, Value]:
    L, definite = [[ZERO] * len(a) for _ in a], ONE
    for j in range(len(a)):
        pivot = _dot(tape, L[j][:j], L[j], a[j][j], True)
        definite = tape("multiply", definite, tape("less", ZERO, pivot))
        L[j][j] = tape("sqrt", pivot)
        for i in range(j + 1, len(a)):
            L[i][j] = tape.product(_dot(tape, L[i][:j], L[j], a[i][j], True), tape("divide", ONE, L[j][j]))
    return L, tape("equal", definite, ZERO)


_MATRIX_FUNCTIONS: dict[str, Callable[..., tuple]] = {"solve": _solve, "det": _det, "cholesky": _cholesky}
UNSUPPORTED = {*MATRIX_FUNCTIONS} - {*_MATRIX_FUNCTIONS}
