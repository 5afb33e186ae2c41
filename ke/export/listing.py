"""A graph as a list of operations, each with its lines of the source. Code is generated from this.

An array is a NumPy array of references, as while tracing. So indexing and stacking are not operations.
"""

import contextlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.export.recorder import Record, Recorder, Visit
from ke.filters.fitted import Fitted
from ke.filters.tracing import USUAL, Conditions, trace_protocol
from ke.language.graph import MATRIX_FUNCTIONS, Builder, Graph, Hazard
from ke.language.machine import machine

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
    def __init__(self, graph: Graph, builder: Builder | None = None, record: Record | None = None) -> None:
        """The builder and the record are those of the graph's trace, if that was recorded."""
        self.graph, self._record = graph, record or Record()
        self._builder = builder or Builder(lambda work: None, lambda: None)
        self.arguments = {name: self._builder.input(name, shape) for name, shape in graph.inputs.items()}

    @classmethod
    def of(cls, fitted: Fitted, function: str, conditions: Conditions = USUAL) -> "Listing":
        """A function of the protocol, with the filter in it."""
        record, builders = Record(), []

        def recorder(text: str) -> Recorder:
            builders.append(machine().graph)
            return Recorder(record, text, text is fitted.source)

        graph = trace_protocol(
            function, fitted.system, fitted.task, conditions, fitted.filter_source, interpreter=recorder
        )
        return cls(graph, builders[0], record)

    def name(self, refs: np.ndarray, operation: Operation | None = None) -> str | None:
        """What the source first called this array. With an operation, only if that was in the same statement."""
        name = self._record.names.get(refs.tobytes())
        if name and operation and operation.visit and name.visit not in operation.visit.path:
            return None
        return name.text if name else None

    def numbers(self, refs: np.ndarray) -> np.ndarray | None:
        """The values, if all are constants."""
        return self._builder.values(refs)

    def constant(self, values: np.ndarray) -> np.ndarray:
        """The references of these numbers."""
        return self._builder.constant(values)

    def is_identity(self, refs: np.ndarray) -> bool:
        square = refs.ndim == 2 and refs.shape[0] == refs.shape[1]
        return square and np.array_equal(refs, self.constant(np.eye(len(refs))))

    @cached_property
    def operations(self) -> list[Operation]:
        timeline, arrays = self._computations()
        outputs, flags = [arrays[i] for i in self.graph.outputs.values()], arrays[self.graph.flags]
        made = {ref: node for node, operation in timeline for refs in operation.results for ref in refs.flat}
        timeline += self._assemblies([*outputs, *(refs for _, item in timeline for refs in item.operands)], made)
        timeline += self._failures(self.graph.hazards, flags, made)
        timeline.sort(key=lambda entry: entry[0])
        return [*(operation for _, operation in timeline), Operation("return", outputs, [], None)]

    def _computations(self) -> tuple[list[tuple[int, Operation]], list[np.ndarray]]:
        """The operations by their place in the builder, and the references of each node of the graph."""
        builder, parts = self._builder, defaultdict(list)
        places: list[int] = []  # the graph has only the nodes that matter; these are their places among all
        arrays: list[np.ndarray] = []
        timeline = []
        for node in self.graph.nodes:
            place = builder.add(node.op, tuple(places[arg] for arg in node.args), node.shape, node.detail)
            op, operands, refs = node.op, [arrays[arg] for arg in node.args], builder.refs(place)
            if op in ("constant", "gather"):
                refs = builder.redo(node, operands)
            elif op == "part":
                parts[places[node.args[0]]].append(refs)
            elif op != "input":
                if op in _WITH_ITSELF and node.args[0] == node.args[1]:
                    op, operands = _WITH_ITSELF[op], operands[:1]
                results = parts[place] if op in MATRIX_FUNCTIONS else [refs]  # its parts follow
                timeline.append((place, Operation(op, operands, results, self._at(place), node.detail)))
            places.append(place)
            arrays.append(refs)
        return timeline, arrays

    def _assemblies(self, operands: list[np.ndarray], made: dict[int, int]) -> list[tuple[int, Operation]]:
        """An array that the source puts together from pieces is built at its line, if it is ever used as one."""
        entire = {view.tobytes() for refs in operands for view in (refs, refs.T)}
        return [
            (name.node, Operation("assemble", [name.refs], [], name.visit))
            for key, name in self._record.names.items()
            if key in entire and len({made.get(ref) for ref in name.refs.flat}) > 1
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
        visits = self._record.visits
        return visits[node] if node < len(visits) else None


def step_listings(fitted: Fitted) -> tuple[dict[str, Listing], bool]:
    """The step for the usual row, for a row without a measurement and for any, and whether these can follow any dt."""
    listings = {"step_usual": Listing.of(fitted, "step")}
    for timed in [True] * fitted.system.kinematic + [False]:
        with contextlib.suppress(*[Refused] * timed):  # a filter may need to know F's values
            for name, conditions in ("step_any", Conditions("any", timed)), ("step_unseen", Conditions("none", timed)):
                listings[name] = Listing.of(fitted, "step", conditions)
            break
    return listings, timed
