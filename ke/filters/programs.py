"""The protocol's functions for one fitted filter, ready to run on one row. All trackers of that filter share them."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ke.engines.batched import Batched
from ke.engines.choice import EngineName
from ke.engines.fused.single import Single
from ke.engines.fused.tape import Unsupported
from ke.filters import geodetic
from ke.filters.fitted import Fitted
from ke.filters.parameters import second_size
from ke.filters.protocol import Array
from ke.filters.tracing import Conditions, Seen, shared_graph, signature, trace_definition, trace_protocol
from ke.filters.tracker import Frame, Snapshot
from ke.language import arrays
from ke.language.graph import Graph
from ke.language.trace import given

Program = Callable[[Snapshot, dict[str, Any]], Any]  # as `Tracker._call`


class Programs(dict[tuple[str, Seen, bool], Program]):
    """By the function's name and its `Conditions`. Each is made when it is first needed, which may raise Refused."""

    def __init__(self, fitted: Fitted, engine: EngineName) -> None:
        self._fitted, self._engine = fitted, engine
        self._fixed = {name: values.copy() for name, values in _fixed(fitted).items()}
        self._own_size = fitted.memory_size * signature(fitted.source, fitted.system).remembers
        self.memory_size = self._own_size + second_size(fitted.system.n) * bool(fitted.second)

    def __reduce__(self) -> tuple:
        """Compiled code cannot be pickled."""
        return programs_of, (self._fitted, self._engine)

    def __missing__(self, key: tuple[str, Seen, bool]) -> Program:
        return self.setdefault(key, self._program(key[0], Conditions(*key[1:])))

    def _program(self, function: str, conditions: Conditions) -> Program:
        given_out = self._graph("given_out", Conditions())
        graphs, carried = [self._graph(function, conditions), given_out.only("x", "P")], given_out.output_shapes
        if self._engine != "torch":
            with contextlib.suppress(Unsupported):
                return Single(graphs, self._fixed, carried)
        return _InTorch(graphs, self._fixed, tuple(carried))

    def _graph(self, function: str, conditions: Conditions) -> Graph:
        fitted = self._fitted
        if function == "step":
            return trace_protocol(function, fitted.system, fitted.task, conditions, fitted.filter_source)
        return shared_graph(function, fitted.system, fitted.task, conditions, self._own_size, bool(fitted.second))


def programs_of(fitted: Fitted, engine: EngineName) -> Programs:
    """The same ones for filters with the same content, however each was loaded."""
    numbers = tuple((name, values.tobytes()) for name, values in _fixed(fitted).items())
    content = fitted.source, fitted.task, fitted.memory_size, *vars(fitted.system).values(), numbers
    return _shared(_Known(content, fitted), engine)


@dataclass(frozen=True)
class _Known:
    content: tuple
    fitted: Fitted = field(compare=False)


@functools.lru_cache(maxsize=16)
def _shared(known: _Known, engine: EngineName) -> Programs:
    return Programs(known.fitted, engine)


def _fixed(fitted: Fitted) -> dict[str, Array]:
    values = {"Q": fitted.parameters.Q, "model": fitted.parameters.model} | fitted.calibration_values
    return {name: tensor.detach().double().numpy() for name, tensor in values.items()}


class _InTorch:
    """As `Single`, for graphs that the fused engine cannot run."""

    def __init__(self, graphs: list[Graph], fixed: dict[str, Array], carried: tuple[str, ...]) -> None:
        with torch.no_grad():
            shared = {name: torch.from_numpy(values) for name, values in fixed.items()}
            self._runs, self._carried = [Batched(graph, shared) for graph in graphs], carried

    @torch.no_grad()
    def __call__(self, carry: Snapshot, arguments: dict[str, Any]) -> Snapshot:
        values = arguments | {name: carry[i] for i, name in enumerate(self._carried)}
        results: list[Array] = []
        for run in self._runs:
            names = run.graph.inputs.keys() & values.keys()
            outputs, flags = run({name: torch.from_numpy(np.array(values[name])[..., None]) for name in names}, 1)
            run.check(flags)
            found = {name: tensor.numpy()[..., 0].copy() for name, tensor in outputs.items()}
            values |= found
            results += found.values()
        return tuple(results)


class CompiledGeodetic(geodetic.Geodetic):
    """For one row at a time, on which NumPy would take many times as long as the filter."""

    def fault(self, values: Array) -> str | None:
        row, (latitude, longitude), limits = values.tolist(), self.places, geodetic.LIMITS
        may_be_wild = values.ndim > 1 or abs(row[latitude]) > limits[0] or abs(row[longitude]) > limits[1]
        return super().fault(values) if may_be_wild else None

    def placed(self, values: Array) -> Frame:
        if not math.isnan(self.origin[0]):
            return self
        frame = super().placed(values)
        assert isinstance(frame, geodetic.Geodetic)
        return CompiledGeodetic(tuple(self.places), frame.origin)

    def inward(self, values: Array) -> Array:
        return self._converted("metres", values) if values.ndim == 1 else super().inward(values)

    def outward(self, values: Array) -> Array:
        return self._converted("degrees", values) if values.ndim == 1 else super().outward(values)

    def _converted(self, function: str, row: Array) -> Array:
        return _conversion(function, len(row), *self.places)((), {"row": row, "origin": self.origin})[0]


@functools.cache
def _conversion(function: str, size: int, *places: int) -> Single:
    def arguments() -> list[arrays.Array]:
        return [arrays.Array.of(given("row", (size,)).refs[list(places)], arrays.Kind.FLOAT), given("origin", (2,))]

    def row(coordinates: arrays.Array) -> dict[str, arrays.Array]:
        refs = given("row", (size,)).refs.copy()
        refs[list(places)] = coordinates.refs
        return {"converted": arrays.Array.of(refs, arrays.Kind.FLOAT)}

    return Single([trace_definition(geodetic, function, arguments, row)], {}, {})
