"""A start with an operation that the kernels lack. It runs only once a sequence, so torch is fast enough for it."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ke.engines.batched import Batched
from ke.engines.fused.codegen import LANES
from ke.engines.fused.kernels import Fields
from ke.language.graph import Graph
from ke.language.trace import given, trace


@functools.cache
def handed_on(carry: Fields) -> Graph:
    """What the kernels run in its place."""
    return trace(lambda: {name: given(name, shape) for name, shape in carry})


class TorchStart:
    """Arrays are laid out as the kernels have them: (blocks, slots, lanes)."""

    def __init__(self, graph: Graph, fields: Fields, inputs: np.ndarray, gradient: bool) -> None:
        """`inputs` holds the fields, in which each lane has its own copy of the parameters."""
        with torch.set_grad_enabled(gradient):
            self._inputs = _by_lane(inputs).requires_grad_(gradient)
            parts = self._inputs.split([math.prod(shape) for _, shape in fields])
            count, start = len(inputs) * LANES, Batched(graph, {})
            outputs, flags = start({n: p.view(*s, count) for (n, s), p in zip(fields, parts, strict=True)}, count)
            self._carry = torch.cat([part.reshape(-1, count) for part in outputs.values()])
        start.check(flags)
        self.carry = _by_block(self._carry.detach())

    def gradient(self, adjoints: np.ndarray) -> np.ndarray:
        """From the adjoints of the carry to those of the inputs."""
        return _by_block(torch.autograd.grad(self._carry, self._inputs, _by_lane(adjoints))[0])


def _by_lane(array: np.ndarray) -> Tensor:
    return torch.tensor(array).transpose(0, 1).flatten(1)


def _by_block(values: Tensor) -> np.ndarray:
    return values.unflatten(1, (-1, LANES)).transpose(0, 1).numpy()
