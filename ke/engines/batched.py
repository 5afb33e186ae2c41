"""A graph on many rows at once, node by node, on any device and with autograd."""

from typing import Any

import torch
from torch import Tensor

from ke.engines.base import Values, failure
from ke.engines.torch_ops import operation
from ke.language.graph import ELEMENTWISE, Graph

_SMOOTH = {"input", "constant", "gather", "part", "add", "subtract", "multiply", "matmul", "solve", "divide", "sum"}
_CHUNK = 2**22  # elements of the largest node, over the rows that are evaluated at once


class Batched:
    """A graph bound to the inputs that all sequences share. What depends on those alone is computed once."""

    def __init__(self, graph: Graph, shared: Values, device: torch.device | str = "cpu") -> None:
        self.graph = graph
        # A branch that a sequence does not take may hold NaN, and 0 * NaN would then spoil the gradient.
        shield = torch.is_grad_enabled() and any(node.op not in _SMOOTH for node in graph.nodes)
        self._values: list[Any] = [None] * len(graph.nodes)
        self._inputs: dict[str, int] = {}
        self._plan: list[tuple] = []
        last_use = {arg: i for i, node in enumerate(graph.nodes) for arg in node.args}
        kept = {*graph.outputs.values(), graph.flags}
        for i, node in enumerate(graph.nodes):
            if node.op == "input" and node.detail in shared:
                self._values[i] = shared[node.detail][..., None]
            elif node.op == "input":
                self._inputs[node.detail] = i
            else:
                run = operation(node, [graph.nodes[arg] for arg in node.args], torch.device(device))
                if shield and node.op not in ("gather", "part", "constant"):
                    run = _shielded(run, node.op in ELEMENTWISE)
                if all(self._values[arg] is not None for arg in node.args):
                    self._values[i] = run(*(self._values[arg] for arg in node.args))
                else:
                    dead = [arg for arg in node.args if last_use[arg] == i and arg not in kept]
                    self._plan.append((i, run, node.args, dead))

    def __call__(self, inputs: Values, count: int) -> tuple[Values, Tensor]:
        """Inputs and outputs have a last axis of that many sequences. The flags are (sequences, hazards)."""
        values = self.node_values(inputs)
        outputs = {name: values[i].expand(*values[i].shape[:-1], count) for name, i in self.graph.outputs.items()}
        return outputs, values[self.graph.flags].detach().expand(-1, count).T

    def node_values(self, inputs: Values, keep: bool = False) -> list[Any]:
        """Unless they are kept, those that are no output are freed on the way."""
        values = self._values.copy()
        for name, i in self._inputs.items():
            values[i] = inputs[name]
        for i, run, args, dead in self._plan:
            values[i] = run(*[values[arg] for arg in args])
            for arg in () if keep else dead:
                values[arg] = None
        return values

    def check(self, flags: Tensor) -> None:
        """The rows of `flags` are in the order of time. The first one raised is the cause of any others."""
        if flags.any():
            raise failure(self.graph.hazards[int(flags.nonzero()[0, 1])])

    def on_rows(self, columns: Values, check: bool = True) -> Values:
        """Columns and outputs have a leading axis of rows."""
        count, chunks = len(next(iter(columns.values()))), []
        size = max(1, _CHUNK // max(1, *(torch.Size(node.shape).numel() for node in self.graph.nodes)))
        for first in range(0, max(count, 1), size):
            inputs = {name: columns[name][first : first + size].movedim(0, -1) for name in self._inputs}
            outputs, flags = self(inputs, min(size, count - first))
            self.check(flags if check else flags[:0])
            chunks.append(outputs)
        return {name: torch.cat([chunk[name].movedim(-1, 0) for chunk in chunks]) for name in self.graph.outputs}


def _shielded(run: Any, elementwise: bool) -> Any:
    """Drops NaN from the gradient that an operation hands to each argument, before any sum over sequences."""

    def shielded(*args: Tensor) -> Any:
        if not any(arg.requires_grad for arg in args):
            return run(*args)
        count = max(arg.shape[-1] for arg in args)
        views = torch.broadcast_tensors(*args) if elementwise else [arg.expand(*arg.shape[:-1], count) for arg in args]
        views = [view.view_as(view) for view in views]
        for view in views:
            if view.requires_grad:
                view.register_hook(_without_nan)
        return run(*views)

    return shielded


def _without_nan(gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else gradient.nan_to_num(0.0, torch.inf, -torch.inf)
