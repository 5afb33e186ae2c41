"""A graph and the loss after it as a kernel for one row, and its reverse."""

import math

import numpy as np

from ke.engines.fused import codegen, jit
from ke.engines.fused.bytecode import bytecode
from ke.engines.fused.lowering import lower
from ke.engines.fused.tape import ZERO, Tape, Value
from ke.language.graph import Graph, Shape

PARAMETERS, ROW, CARRY, RESULTS, NEXT = range(codegen.BUFFERS)  # the buffers
Fields = tuple[tuple[str, Shape], ...]  # what a buffer holds, in order
# Each stage takes about as long as the one before loses on this many rows; both grow with the code's length.
_COMPILE_AFTER_ROWS, _OPTIMIZE_AFTER_ROWS = 40_000, 220_000
_LONGEST_STEP = 30_000  # scalar operations; beyond that, compiling takes many seconds


class Kernel:
    """Bytecode at first, then machine code, then optimized machine code, each once it has run enough to repay that."""

    def __init__(self, tape: Tape, stores: list[codegen.Store]) -> None:
        self._tape, self._stores, self._rows = tape, stores, 0
        self._stages: dict[int, tuple[np.ndarray, jit.Compiled | None]] = {}  # another thread may still run an old one
        self.slots = 0  # of scratch space

    def address(self, rows: int) -> int:
        """Of the program, for that many more rows."""
        self._rows += rows
        stage = (self._rows > _COMPILE_AFTER_ROWS) + (self._rows > _OPTIMIZE_AFTER_ROWS)
        if stage not in self._stages and stage:
            compiled = jit.Compiled(codegen.kernel(self._tape, self._stores, jit.has_fma()), "kernel", stage > 1)
            self._stages[stage] = np.array([compiled.address], np.uint64), compiled
        elif stage not in self._stages:
            program, self.slots = bytecode(self._tape, self._stores)
            self._stages[stage] = program, None
        return self._stages[stage][0].ctypes.data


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
