"""A graph and the loss after it as a kernel for one row, and its reverse."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ke.engines.fused import codegen, jit, x86
from ke.engines.fused.bytecode import bytecode
from ke.engines.fused.layout import vectors
from ke.engines.fused.lowering import lower
from ke.engines.fused.tape import ZERO, Tape, Value
from ke.language.graph import Graph, Shape

PARAMETERS, ROW, CARRY, RESULTS, NEXT = range(codegen.BUFFERS)  # the buffers
Fields = tuple[tuple[str, Shape], ...]  # what a buffer holds, in order
_LONGEST_STEP = 30_000  # scalar operations; beyond that, compiling takes many seconds


class Program(NamedTuple):
    words: np.ndarray  # they begin with the address of the function that runs them
    slots: int = 0  # of scratch space
    code: jit.Compiled | None = None


def _interpreted(tape: Tape, stores: list[codegen.Store]) -> Program:
    return Program(*bytecode(tape, stores))


def _assembled(tape: Tape, stores: list[codegen.Store]) -> Program:
    ir, numbers, slots = x86.kernel(tape, stores)
    compiled, words = jit.Compiled(ir, "kernel", optimize=False), vectors(1 + len(numbers))
    words[1:], words.view(np.uint64)[0] = np.array(numbers)[:, None], compiled.address
    return Program(words, slots, compiled)


def _compiled(tape: Tape, stores: list[codegen.Store], optimize: bool) -> Program:
    compiled = jit.Compiled(codegen.kernel(tape, stores, jit.has_fma()), "kernel", optimize)
    return Program(np.array([compiled.address], np.uint64), 0, compiled)


Stages = dict[int, Callable[[Tape, list[codegen.Store]], Program]]
# By the rows after which each is made. Making it takes about as long as the one before has lost on so many.
PORTABLE: Stages = {
    0: _interpreted,
    40_000: partial(_compiled, optimize=False),
    220_000: partial(_compiled, optimize=True),
}
STAGES: Stages = {0: _interpreted, 4_000: _assembled} if jit.has_avx2() else PORTABLE


class Kernel:
    """Bytecode at first, and machine code once it has run enough to repay that."""

    def __init__(self, tape: Tape, stores: list[codegen.Store]) -> None:
        self._tape, self._stores, self._rows = tape, stores, 0
        self._programs: dict[int, Program] = {}  # another thread may still run an old one
        self.slots = 0  # of scratch space

    def address(self, rows: int) -> int:
        """Of the program, for that many more rows."""
        self._rows += rows
        stage = max(after for after in STAGES if after <= self._rows)
        if stage not in self._programs:
            self._programs[stage] = STAGES[stage](self._tape, self._stores)
        self.slots = self._programs[stage].slots
        return self._programs[stage].words.ctypes.data


class Kernels:
    def __init__(self, graph: Graph, loss: Graph, parameters: Fields, columns: Fields) -> None:
        self.tape, self.hazards = Tape(_LONGEST_STEP), graph.hazards + loss.hazards
        shared = self._loads(PARAMETERS, parameters)
        row = self._loads(ROW, (("is running", ()), *columns))
        carry = self._loads(CARRY, tuple(graph.output_shapes.items()))
        after, flags = lower(graph, self.tape, shared | row | carry)
        self.tape.longest = math.inf  # the kernels add a few times as much again
        outputs, later_flags = lower(loss, self.tape, shared | row | after)
        self._running, (self._loss,), self._flags = int(row["is running"]), _flat(outputs), flags + later_flags
        self._parameters, self._before, self._after = _flat(shared), _flat(carry), _flat(after)
        self._forward: Kernel | None = None
        self._backward: dict[bool, Kernel] = {}

    def forward(self, first_hazard: int) -> Kernel:
        """Its results are the sum of the losses, and the number of the first hazard met. Ours start at this one."""
        if self._forward is None:
            t, now = self.tape, ZERO
            total, failure = _flat(self._loads(RESULTS, (("results", (2,)),)))
            for i, flag in reversed(list(enumerate(self._flags))):
                now = t("where", flag, t.number(first_hazard + i), now)
            total = t("add", total, t("where", self._running, self._loss, ZERO))
            failure = t("where", failure, failure, t("multiply", now, self._running))
            stores = [(RESULTS, 0, total), (RESULTS, 1, failure), *((NEXT, *pair) for pair in enumerate(self._after))]
            self._forward = Kernel(t, stores)
        return self._forward

    def backward(self, shielded: bool) -> Kernel:
        """Its results are the adjoints of the carry, which it replaces, and of the parameters, which it adds to."""
        if shielded not in self._backward:
            size = len(self._before)
            loads = _flat(self._loads(RESULTS, (("adjoints", (size + len(self._parameters),)),)))
            seeds = [(self._loss, self._running), *zip(self._after, loads[:size], strict=True)]
            inputs = dict.fromkeys(self._before, ZERO) | dict(zip(self._parameters, loads[size:], strict=True))
            adjoints = self.tape.gradient(seeds, inputs, shielded)
            stores = [(RESULTS, slot, value) for slot, value in enumerate(adjoints) if value != loads[slot]]
            self._backward[shielded] = Kernel(self.tape, stores)
        return self._backward[shielded]

    def _loads(self, buffer: int, fields: Fields) -> dict[str, np.ndarray]:
        loads, first = {}, 0
        for name, shape in fields:
            slots = range(first, first := first + math.prod(shape))
            loads[name] = np.array([self.tape.emit("load", buffer, slot) for slot in slots], int).reshape(shape)
        return loads


def _flat(arrays: dict[str, np.ndarray]) -> list[Value]:
    return [value for array in arrays.values() for value in array.ravel().tolist()]
