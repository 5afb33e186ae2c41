"""The graph's operations in torch. Every tensor has a leading axis of tracks, of length 1 if all tracks share it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ke.language.graph import ELEMENTWISE, Node

Operation = Callable[..., Any]


def _comparison(compare: Operation) -> Operation:
    return lambda a, b: compare(a, b).to(a.dtype)


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim == 3 and len(b) == 1:  # one large product is much faster than many tiny ones
        return (a.reshape(-1, a.shape[2]) @ b[0]).reshape(len(a), a.shape[1], -1)
    if a.ndim == 3 and len(a) == 1:
        return _matmul(b.mT, a.mT).mT
    return a @ b


def _solve(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    count = max(len(a), len(b))
    solution, info = torch.linalg.solve_ex(a.expand(count, *a.shape[1:]), b.expand(count, *b.shape[1:]))
    return solution, (info != 0).to(a.dtype)


def _cholesky(a: Tensor) -> tuple[Tensor, Tensor]:
    factor, info = torch.linalg.cholesky_ex(a)
    return factor, (info != 0).to(a.dtype)


def _tame(a: Tensor) -> Tensor:
    """A track with inf or NaN here has been flagged or is not on this path. It must not make torch raise for all."""
    return torch.where(a.isfinite().flatten(-2).all(-1)[..., None, None], a, 0.0)


def _decompose(name: str, a: Tensor, *options: Any) -> tuple[Tensor, ...]:
    """Signs and orders are LAPACK's own choice, and a filter may depend on them: use NumPy's LAPACK where we can."""
    a = _tame(a)
    if a.device.type == "cpu" and not a.requires_grad:
        return tuple(torch.from_numpy(part) for part in getattr(np.linalg, name)(a.numpy(), *options))
    return tuple(getattr(torch.linalg, name)(a, *options))


def _eig(a: Tensor) -> tuple[Tensor, ...]:
    values, vectors = (part.to(torch.complex128) for part in _decompose("eig", a))
    return values.real, values.imag, vectors.real


def _pinv(a: Tensor, cutoff: Tensor) -> tuple[Tensor]:
    return (torch.linalg.pinv(_tame(a).expand(max(len(a), len(cutoff)), *a.shape[1:]), rtol=cutoff.detach()),)


_RENAMED = {"power": "pow", "rint": "round"}
OPERATIONS: dict[str, Operation] = {name: getattr(torch, _RENAMED.get(name, name)) for name in ELEMENTWISE} | {
    "sign": lambda a: torch.where(a.isnan(), a.detach(), a.sign()),
    "less": _comparison(torch.lt),
    "less_equal": _comparison(torch.le),
    "equal": _comparison(torch.eq),
    "where": lambda condition, a, b: torch.where(condition != 0, a, b),
    "sum": lambda a: a.sum(-1),
    "prod": lambda a: a.prod(-1),
    "max": lambda a: a.amax(-1),
    "min": lambda a: a.amin(-1),
    "matmul": _matmul,
    "solve": _solve,
    "cholesky": _cholesky,
    "det": lambda a: (torch.linalg.det(a),),
    "pinv": _pinv,
    "expm": lambda a: (torch.linalg.matrix_exp(_tame(a)),),
    "eigh": partial(_decompose, "eigh"),
    "eig": _eig,
}


def operation(node: Node, args: list[Node], device: torch.device) -> Operation:
    if node.op == "constant":
        return partial(torch.tensor, node.detail[None], dtype=torch.float64, device=device)
    if node.op == "gather":
        return _gather(node, args, device)
    if node.op == "part":
        return lambda results: results[node.detail]
    if node.op == "svd":
        return lambda a: _decompose("svd", a, node.detail)
    if node.op == "qr":
        return lambda a: _decompose("qr", a, "complete" if node.detail else "reduced")
    return OPERATIONS[node.op]


def _gather(node: Node, sources: list[Node], device: torch.device) -> Operation:
    shape = sources[0].shape
    in_order = np.arange(math.prod(shape))
    if len(sources) == 1 and np.array_equal(node.detail, in_order):
        return lambda a: a.reshape(len(a), *node.shape)
    if len(sources) == 1 and node.shape == shape[::-1] and len(shape) == 2:
        if np.array_equal(node.detail, in_order.reshape(shape).T.ravel()):
            return lambda a: a.mT
    places = torch.tensor(node.detail, device=device)

    def gather(*tensors: Tensor) -> Tensor:
        count = max(map(len, tensors))
        flat = [tensor.reshape(len(tensor), -1).expand(count, -1) for tensor in tensors]
        joined = torch.cat(flat, dim=1) if len(flat) > 1 else flat[0]
        return joined.gather(1, places.expand(count, -1)).reshape(count, *node.shape)

    return gather
