"""The graph's operations in torch.

Every tensor has a last axis of tracks, of length 1 if all tracks share it. Matrices are tiny and tracks are many, so
that is the axis that must be contiguous.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ke.language.graph import ELEMENTWISE, Node

Operation = Callable[..., Any]
SMALL, _MANY_TRACKS = 8, 32


def _comparison(compare: Operation) -> Operation:
    return lambda a, b: compare(a, b).to(a.dtype)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim == 3 and a.shape[-1] == 1:  # one large product is much faster than many tiny ones
        return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
    if a.ndim == 3 and b.shape[-1] == 1:
        return b[..., 0].T @ a
    if a.shape[-2] > SMALL or a.shape[-1] < _MANY_TRACKS:
        return (a.movedim(-1, 0) @ b.movedim(-1, 0)).movedim(0, -1)
    (column, row), *others = zip(a.unsqueeze(-2).unbind(-3), b.unsqueeze(-4).unbind(-3), strict=True)
    total = column * row
    for column, row in others:
        total.addcmul_(column, row)
    return total


def _on_matrices(function: Operation) -> Operation:
    """Wraps a torch.linalg function, which needs the axis of tracks first."""

    def apply(*args: Tensor) -> tuple[Tensor, ...]:
        count = max(arg.shape[-1] for arg in args)
        results = function(*(arg.expand(*arg.shape[:-1], count).movedim(-1, 0) for arg in args))
        return tuple(result.movedim(0, -1).contiguous() for result in results)

    return apply


def _solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    solution, info = torch.linalg.solve_ex(a, b)
    return solution, (info != 0).to(a.dtype)


def _cholesky(a: Tensor) -> tuple[Tensor, Tensor]:
    factor, info = torch.linalg.cholesky_ex(a)
    return factor, (info != 0).to(a.dtype)


def _zeroed_unless_finite(a: Tensor) -> Tensor:
    """Zeroes matrices with inf or NaN, so torch does not raise. Their tracks have failed or are on another path."""
    return torch.where(a.isfinite().flatten(-2).all(-1)[..., None, None], a, 0.0)


def _decompose(name: str, a: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """Uses NumPy's LAPACK where possible, since a filter may depend on the signs and order that LAPACK picks."""
    a = _zeroed_unless_finite(a)
    if a.device.type == "cpu" and not a.requires_grad:
        return tuple(torch.from_numpy(part) for part in getattr(np.linalg, name)(a.numpy(), *options))
    return tuple(getattr(torch.linalg, name)(a, *options))


def _eig(a: Tensor) -> tuple[Tensor, ...]:
    values, vectors = (part.to(torch.complex128) for part in _decompose("eig", a))
    return values.real, values.imag, vectors.real


def _pinv(a: Tensor, cutoff: Tensor) -> tuple[Tensor]:
    return (torch.linalg.pinv(_zeroed_unless_finite(a), rtol=cutoff.detach()),)


_RENAMED = {"power": "pow", "rint": "round"}
_ELEMENTWISE = {name: getattr(torch, _RENAMED.get(name, name)) for name in ELEMENTWISE}
OPERATIONS: dict[str, Operation] = _ELEMENTWISE | {
    "sign": lambda a: torch.where(a.isnan(), a.detach(), a.sign()),
    "less": _comparison(torch.lt),
    "less_equal": _comparison(torch.le),
    "equal": _comparison(torch.eq),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "sum": lambda a: a.sum(-2),
    "prod": lambda a: a.prod(-2),
    "max": lambda a: a.amax(-2),
    "min": lambda a: a.amin(-2),
    "matmul": matmul,
}
# The same, written into a tensor that is given as `out`.
INTO: dict[str, Operation] = _ELEMENTWISE | {
    "sign": lambda a, out: out.copy_(OPERATIONS["sign"](a)),
    "less": torch.lt,
    "less_equal": torch.le,
    "equal": torch.eq,
    "where": lambda condition, a, b, out: torch.where(condition != 0, a, b, out=out),
    "sum": partial(torch.sum, dim=-2),
    "copy": lambda a, out: out.copy_(a),
    "without_nan": partial(torch.nan_to_num, nan=0.0, posinf=math.inf, neginf=-math.inf),
}
_MATRIX_FUNCTIONS: dict[str, Operation] = {
    "solve": _solve,
    "cholesky": _cholesky,
    "det": lambda a: (torch.linalg.det(a),),
    "pinv": _pinv,
    "expm": lambda a: (torch.linalg.matrix_exp(_zeroed_unless_finite(a)),),
    "eigh": partial(_decompose, "eigh"),
    "eig": _eig,
}
solve = _on_matrices(_solve)


def operation(node: Node, args: list[Node], device: torch.device) -> Operation:
    if node.op == "constant":
        return partial(torch.tensor, node.detail[..., None], dtype=torch.float64, device=device)
    if node.op == "gather":
        return _gather(node, args, device)
    if node.op == "part":
        return lambda results: results[node.detail]
    if node.op == "svd":
        return _on_matrices(lambda a: _decompose("svd", a, node.detail))
    if node.op == "qr":
        return _on_matrices(lambda a: _decompose("qr", a, "complete" if node.detail else "reduced"))
    return OPERATIONS.get(node.op) or _on_matrices(_MATRIX_FUNCTIONS[node.op])


def _gather(node: Node, sources: list[Node], device: torch.device) -> Operation:
    shape = sources[0].shape
    in_order = np.arange(math.prod(shape))
    if len(sources) == 1 and np.array_equal(node.detail, in_order):
        return lambda a: a.reshape(*node.shape, a.shape[-1])
    if len(sources) == 1 and node.shape == shape[::-1] and len(shape) == 2:
        if np.array_equal(node.detail, in_order.reshape(shape).T.ravel()):
            return lambda a: a.transpose(0, 1)
    places = torch.tensor(node.detail, device=device)

    def gather(*tensors: Tensor) -> Tensor:
        count = max(tensor.shape[-1] for tensor in tensors)
        flat = [tensor.reshape(-1, tensor.shape[-1]).expand(-1, count) for tensor in tensors]
        joined = torch.cat(flat) if len(flat) > 1 else flat[0]
        return joined.index_select(0, places).reshape(*node.shape, count)

    return gather
