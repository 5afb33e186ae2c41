"""A filter's step as a list of operations, each with its lines of the source. Code is generated from this.

An array is a NumPy array of references, as while tracing. So indexing and stacking are not operations.
"""

import sys
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.export.recorder import Recorder, Visit
from ke.export.text import source_lines
from ke.filters.fitted import Fitted
from ke.language.graph import Hazard, Step
from ke.language.trace import trace

_WITH_ITSELF = {"multiply": "square", "equal": "is_number"}


@dataclass(frozen=True, eq=False)
class Operation:
    """One of the graph's, or `square`, `is_number`, `fail` on a hazard's flag, `assemble` an array, or `return`."""

    op: str
    operands: list[np.ndarray]
    results: list[np.ndarray]
    visit: Visit | None
    detail: Any = None


class Listing:
    def __init__(self, fitted: Fitted, uneven: bool = False) -> None:
        system = replace(fitted.system, timed=False, partial=False)
        self.lines = source_lines(fitted.source)
        self._recorder = recorder = Recorder(self.lines, system, uneven)
        self._step = trace(fitted.source, system, fitted.memory_size, interpreter=recorder)
        self._graph, recorder.machine.work = recorder.machine.graph, -sys.maxsize  # what follows has no limit
        self.hazards, self.memory_size = self._step.hazards, self._step.memory_size
        self.parameters, self.arguments = recorder.parameters, recorder.arguments

    def name(self, refs: np.ndarray, operation: Operation | None = None) -> str | None:
        """What the source first called this array. With an operation, only if that was in the same statement."""
        name = self._recorder.names.get(refs.tobytes())
        if name and operation and operation.visit and name.visit not in operation.visit.path:
            return None
        return name.text if name else None

    def numbers(self, refs: np.ndarray) -> np.ndarray | None:
        """The values, if all are constants."""
        return self._graph.values(refs)

    def is_identity(self, refs: np.ndarray) -> bool:
        square = refs.ndim == 2 and refs.shape[0] == refs.shape[1]
        return square and np.array_equal(refs, self._graph.constant(np.eye(len(refs))))

    @cached_property
    def operations(self) -> list[Operation]:
        timeline, (*state, flags) = self._computations(self._step)
        made = {ref: node for node, operation in timeline for refs in operation.results for ref in refs.flat}
        timeline += self._assemblies([*state, *(refs for _, item in timeline for refs in item.operands)], made)
        timeline += self._failures(self.hazards, flags, made)
        timeline.sort(key=lambda entry: entry[0])
        return [*(operation for _, operation in timeline), Operation("return", state[: 2 + self.remembers], [], None)]

    @property
    def remembers(self) -> bool:
        return "memory" in self.arguments

    def _computations(self, step: Step) -> tuple[list[tuple[int, Operation]], list[np.ndarray]]:
        """The operations by node, and the outputs."""
        graph, parts = self._graph, defaultdict(list)
        for i, node in enumerate(graph.nodes):
            if node.op == "part":
                parts[node.args[0]].append(graph.refs(i))
        places: list[int] = []  # the step has only the nodes that matter; these are their places in the whole graph
        arrays: list[np.ndarray] = []
        timeline = []
        for node in step.nodes:
            place = graph.add(node.op, tuple(places[arg] for arg in node.args), node.shape, node.detail)
            op, operands, refs = node.op, [arrays[arg] for arg in node.args], graph.refs(place)
            if op == "constant":
                refs = graph.constant(node.detail)
            elif op == "gather":
                refs = np.concatenate([operand.ravel() for operand in operands])[node.detail].reshape(node.shape)
            elif op not in ("input", "part"):
                if op in _WITH_ITSELF and node.args[0] == node.args[1]:
                    op, operands = _WITH_ITSELF[op], operands[:1]
                timeline.append((place, Operation(op, operands, parts[place] or [refs], self._at(place), node.detail)))
            places.append(place)
            arrays.append(refs)
        return timeline, [arrays[output] for output in step.outputs]

    def _assemblies(self, operands: list[np.ndarray], made: dict[int, int]) -> list[tuple[int, Operation]]:
        """An array that the source puts together from pieces is built at its line, if it is ever used whole."""
        whole = {view.tobytes() for refs in operands for view in (refs, refs.T)}
        return [
            (name.node, Operation("assemble", [name.refs], [], name.visit))
            for key, name in self._recorder.names.items()
            if key in whole and len({made.get(ref) for ref in name.refs.flat}) > 1
        ]

    def _failures(
        self, hazards: tuple[Hazard, ...], flags: np.ndarray, made: dict[int, int]
    ) -> list[tuple[int, Operation]]:
        """Each as early as it is known, but in order, since the first one is the cause of the others."""
        nodes = np.maximum.accumulate([made.get(flag, 0) for flag in flags]).tolist()
        return [
            (node, Operation("fail", [np.array(flag)], [], self._at(node), Refused(hazard.reason, hazard.line)))
            for node, flag, hazard in zip(nodes, flags, hazards, strict=True)
        ]

    def _at(self, node: int) -> Visit | None:
        visits = self._recorder.visits
        return visits[node] if node < len(visits) else None


def listings(fitted: Fitted) -> tuple[Listing, Listing | None]:
    """The step for the fitted dt, and the step for any other, if there is one. Mostly they are the same."""
    even = Listing(fitted)
    if not fitted.system.kinematic:
        return even, None
    try:
        uneven = Listing(fitted, uneven=True)
    except Refused:  # the filter needs to know F's values
        return even, None
    # A filter that branches on F does more work where F is not known.
    alike = len(uneven.operations) <= 1.2 * len(even.operations) + 4 and set(uneven.hazards) <= set(even.hazards)
    return uneven if alike else even, uneven
