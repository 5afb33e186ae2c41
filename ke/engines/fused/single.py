"""Graphs on one row at a time, for a caller who cannot wait for a sequence."""

import ctypes
import functools
import math
import struct
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ke.engines.base import failure
from ke.engines.fused import codegen, jit
from ke.engines.fused.codegen import LANES, VECTOR
from ke.engines.fused.kernels import STAGES, Kernel
from ke.engines.fused.layout import vectors
from ke.engines.fused.lowering import lower
from ke.engines.fused.tape import ZERO, Tape
from ke.language.graph import Graph, Shape

_COMPILE_AFTER_CALLS = 100  # sooner than it pays, so that the pause comes while a program is starting up
_LONGEST = 40_000  # scalar operations; beyond that, lowering and compiling make it too long
Places = tuple[tuple[Shape, int], ...]  # of arrays in a buffer: each one's shape and first byte


class Results:
    """A sequence of arrays in one buffer, which the next call can read as it is."""

    __slots__ = ("buffer", "places")

    def __init__(self, buffer: Any, places: Places) -> None:
        self.buffer, self.places = buffer, places

    def __getitem__(self, i: int) -> np.ndarray:
        shape, first = self.places[i]
        return np.ndarray(shape, float, self.buffer, first)

    def __reduce__(self) -> tuple:
        return tuple, ([self[i] for i in range(len(self.places))],)


class Single:
    """Runs graphs one after the other, each of which may read the outputs before it. Raises Unsupported.

    Their other inputs are `fixed`, the `carried` arrays, or a call's arguments. Threads can share it.
    """

    def __init__(self, graphs: Sequence[Graph], fixed: Mapping[str, np.ndarray], carried: dict[str, Shape]) -> None:
        tape, self._hazards = Tape(_LONGEST), [hazard for graph in graphs for hazard in graph.hazards]
        given = {name: shape for name, shape in graphs[0].inputs.items() if name not in {*fixed, *carried}}
        self._names, self._carried = tuple(given), len(carried)
        self._carry_bytes, self._argument_bytes = _size(carried), _size(given)
        stores = _lowered(graphs, tape, fixed, carried | given)
        self._sizes = self._carry_bytes // 8, self._argument_bytes // 8, len(stores)
        shapes = [shape for graph in graphs for shape in graph.output_shapes.values()]
        firsts = np.cumsum([0, *(8 * math.prod(shape) for shape in shapes)]).tolist()
        self._places, self._new_buffer = tuple(zip(shapes, firsts, strict=False)), ctypes.c_char * (8 * len(stores))
        self._kernel, self._calls, self._compiled, self._local = Kernel(tape, stores), 0, False, threading.local()
        with jit.compiling:
            self._run = _driver()[1]

    def __call__(self, carry: Any, arguments: Mapping[str, Any]) -> Results:
        """All outputs in order. `carry` begins with the carried arrays, and all are of floats. Raises Refused."""
        if not self._compiled:
            self._count()
        try:
            plan, _space = self._local.plan  # the name keeps the space alive until the call has ended
        except AttributeError:
            plan, _space = self._new_plan()
        given = b""
        for name in self._names:
            given += arguments[name].tobytes()
        before = carry.buffer if type(carry) is Results else b"".join([a.tobytes() for a in carry[: self._carried]])
        if len(given) != self._argument_bytes or len(before) < self._carry_bytes:  # the kernel reads by address
            raise ValueError("the arrays do not have the shapes that the graph was traced for")
        buffer = self._new_buffer()
        if hazard := self._run(plan, before, given, buffer):
            raise failure(self._hazards[hazard - 1])
        return Results(buffer, self._places)

    def _new_plan(self) -> tuple[bytes, np.ndarray]:
        """What the driver needs to know, and the space that this thread lets it work in."""
        with jit.compiling:
            program = self._kernel.address(0)
            space = vectors(sum(self._sizes) + self._kernel.slots)
            self._local.plan = struct.pack("5Q", program, space.ctypes.data, *self._sizes), space
            return self._local.plan

    def _count(self) -> None:
        self._calls += 1
        if self._calls > _COMPILE_AFTER_CALLS:
            with jit.compiling:
                if not self._compiled:
                    self._kernel.address(sorted(STAGES)[1])
                    self._compiled, self._local = True, threading.local()


def _lowered(
    graphs: Sequence[Graph], tape: Tape, fixed: Mapping[str, np.ndarray], loaded: dict[str, Shape]
) -> list[codegen.Store]:
    """After the outputs comes the number of the first hazard met, or 0."""
    values, first, outputs, flags = {}, 0, [], []
    for name, array in fixed.items():
        values[name] = np.array([tape.number(number) for number in array.flat], int).reshape(array.shape)
    for name, shape in loaded.items():
        slots = range(first, first := first + math.prod(shape))
        values[name] = np.array([tape.emit("load", 0, slot) for slot in slots], int).reshape(shape)
    for graph in graphs:
        results, raised = lower(graph, tape, values)
        values |= results
        outputs += [value for array in results.values() for value in np.ravel(array).tolist()]
        flags += raised
    hazard = ZERO
    for number, flag in reversed(list(enumerate(flags, 1))):
        hazard = tape("where", flag, tape.number(number), hazard)
    tape.longest = math.inf  # a kernel adds a few numbers
    return [(1, slot, value) for slot, value in enumerate([*outputs, hazard])]


def _size(shapes: dict[str, Shape]) -> int:
    return 8 * sum(map(math.prod, shapes.values()))


def _copy(name: str, source: str, target: str, convert: str) -> str:
    """IR for a loop over `count` elements, from %a of one type to %b of another."""
    return f"""
define internal void @{name}(ptr %from, ptr %to, i64 %count) nounwind {{
entry:
  %nothing = icmp eq i64 %count, 0
  br i1 %nothing, label %done, label %next
next:
  %i = phi i64 [0, %entry], [%later, %next]
  %from_at = getelementptr {source}, ptr %from, i64 %i
  %to_at = getelementptr {target}, ptr %to, i64 %i
  %a = load {source}, ptr %from_at, align 1
  {convert}
  store {target} %b, ptr %to_at, align 1
  %later = add i64 %i, 1
  %more = icmp ult i64 %later, %count
  br i1 %more, label %next, label %done
done:
  ret void
}}"""


@functools.cache
def _driver() -> tuple[jit.Compiled, Any]:
    """It copies each input to all lanes, runs the plan's program, and takes the results from the first lane.

    The space holds the inputs, the results and the program's scratch space, in that order.
    """
    spread = f"""%first = insertelement {VECTOR} poison, double %a, i32 0
  %b = shufflevector {VECTOR} %first, {VECTOR} poison, <{LANES} x i32> zeroinitializer"""
    ir = f"""{_copy("spread", "double", VECTOR, spread)}
{_copy("gather", VECTOR, "double", f"%b = extractelement {VECTOR} %a, i32 0")}
%Plan = type {{ptr, ptr, i64, i64, i64}}
define i32 @single(ptr %plan, ptr %carry, ptr %given, ptr %results) nounwind {{
  %fields = load %Plan, ptr %plan, align 1
  %program = extractvalue %Plan %fields, 0
  %space = extractvalue %Plan %fields, 1
  %carry_size = extractvalue %Plan %fields, 2
  %given_size = extractvalue %Plan %fields, 3
  %results_size = extractvalue %Plan %fields, 4
  %wide_given = getelementptr {VECTOR}, ptr %space, i64 %carry_size
  %wide_results = getelementptr {VECTOR}, ptr %wide_given, i64 %given_size
  %scratch = getelementptr {VECTOR}, ptr %wide_results, i64 %results_size
  call void @spread(ptr %carry, ptr %space, i64 %carry_size)
  call void @spread(ptr %given, ptr %wide_given, i64 %given_size)
  %run = load ptr, ptr %program, align 4
  call void %run(ptr %program, ptr %scratch, ptr %space, ptr %wide_results{", ptr null" * (codegen.BUFFERS - 2)})
  call void @gather(ptr %wide_results, ptr %results, i64 %results_size)
  %last = getelementptr {VECTOR}, ptr %scratch, i64 -1
  %number = load double, ptr %last, align 8
  %hazard = fptosi double %number to i32
  ret i32 %hazard
}}
"""
    compiled = jit.Compiled(ir, "single", optimize=True)
    # It keeps the GIL, which would take longer to get back than the kernel runs. Undeclared arguments convert fastest.
    return compiled, ctypes.PYFUNCTYPE(ctypes.c_int)(compiled.address)
