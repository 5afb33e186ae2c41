"""One time step as a kernel, and its reverse: the filter, the handling of missing measurements, and the error."""

import math

import numpy as np

from ke.engines.fused import codegen, jit
from ke.engines.fused.lowering import elementwise, lower, matmul, numbers
from ke.engines.fused.tape import ONE, ZERO, Tape, Value
from ke.filters.system import System
from ke.language.graph import Shape, Step
from ke.language.trace import trace_coast

PARAMETERS, ROW, STATE, RESULTS, NEXT = range(5)  # the buffers
# Optimizing takes about as long as unoptimized code loses on this many rows; both grow with the code's length.
_OPTIMIZE_AFTER_ROWS = 100_000
_LONGEST_STEP = 30_000  # scalar operations; beyond that, compiling takes many seconds


class Kernel:
    """Compiled quickly at first, and again with optimization once it has run enough to repay that."""

    def __init__(self, ir: str) -> None:
        self._ir = ir
        self._rows = 0
        self._compiled: dict[bool, jit.Compiled] = {}

    def address(self, rows: int) -> int:
        self._rows += rows
        optimize = self._rows > _OPTIMIZE_AFTER_ROWS
        if optimize not in self._compiled:
            self._compiled[optimize] = jit.Compiled(self._ir, "kernel", optimize)
        return self._compiled[optimize].address


class Kernels:
    """The state is x, P and memory; the parameters are Q, R and the constants."""

    def __init__(self, step: Step, system: System) -> None:
        n, m, self.tape = system.n, system.m, Tape(_LONGEST_STEP)
        count = sum(node.shape[0] for node in step.nodes if node.op == "input" and node.detail == "constants")
        Q, R, constants = self._loads(PARAMETERS, (n, n), (m, m), (count,))
        z, span, self._target, flags = self._loads(ROW, (m,), (int(system.timed),), (len(system.position),), (2,))
        self._counts, self._present = flags
        x, P, memory = self._loads(STATE, (n,), (n, n), (step.memory_size,))
        inputs = {"x": x, "P": P, "memory": memory, "z": z, "Q": Q, "R": R, "constants": constants}
        inputs |= {"span": span.reshape(())} if system.timed else {}
        *updated, flags = lower(step, self.tape, inputs)
        self.tape.longest = math.inf  # the kernels add a few times as much again
        self._system, self._inputs, self._flags = system, inputs, flags.tolist()
        self.parameters, self.state, self._updated = _flat(Q, R, constants), _flat(x, P, memory), _flat(*updated)
        self._kernels: dict[tuple, Kernel] = {}

    def forward(self, gaps: bool) -> Kernel:
        """Its results are the sum of squared errors, and 1 + the index of the first hazard met."""
        if (gaps,) not in self._kernels:
            t, state = self.tape, self._next_state(gaps)
            (error, failure), size = self._loads(RESULTS, (2,))[0].tolist(), ZERO
            for value in state[: self._system.n]:
                size = t.product(value, value, size)
            now = t("where", t("less", size, t.number(1e200)), ZERO, t.number(len(self._flags) + 1))
            for i, flag in reversed(list(enumerate(self._flags))):
                now = t("where", flag, t.number(i + 1), now)
            failure = t("where", failure, failure, t("multiply", now, int(self._present)))
            stores = [(RESULTS, 0, t("add", error, self._error(state))), (RESULTS, 1, failure)]
            self._kernels[gaps,] = self._kernel(stores + [(NEXT, *pair) for pair in enumerate(state)], 5)
        return self._kernels[gaps,]

    def backward(self, gaps: bool, shielded: bool) -> Kernel:
        """Its results are the adjoints of the state, which it replaces, and of the parameters, which it adds to."""
        if (gaps, shielded) not in self._kernels:
            state = self._next_state(gaps)
            later, sums = self._loads(RESULTS, (len(state),), (len(self.parameters),))
            seeds = [(self._error(state), ONE), *zip(state, later.tolist(), strict=True)]
            inputs = dict.fromkeys(self.state, ZERO) | dict(zip(self.parameters, sums.tolist(), strict=True))
            adjoints = self.tape.gradient(seeds, inputs, shielded)
            self._kernels[gaps, shielded] = self._kernel([(RESULTS, *pair) for pair in enumerate(adjoints)], 4)
        return self._kernels[gaps, shielded]

    def _next_state(self, gaps: bool) -> list[Value]:
        if not gaps:
            return self._updated
        t, (x, P, memory, Q) = self.tape, (self._inputs[name] for name in ("x", "P", "memory", "Q"))
        if self._system.timed:
            x, P, *_ = lower(trace_coast(self._system), t, self._inputs)
        else:
            F = numbers(t, self._system.F)
            x, P = matmul(t, F, x[:, None]), elementwise(t, "add", matmul(t, matmul(t, F, P), F.T), Q)
        return elementwise(t, "where", self._present, self._updated, _flat(x, P, memory)).tolist()

    def _error(self, state: list[Value]) -> Value:
        total = ZERO
        for i, target in zip(self._system.position, self._target.tolist(), strict=True):
            miss = self.tape("where", int(self._counts), self.tape("subtract", state[i], target), ZERO)
            total = self.tape.product(miss, miss, total)
        return total

    def _loads(self, buffer: int, *shapes: Shape) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        loads = np.array([self.tape.emit("load", buffer, slot) for slot in range(ends[-1])])
        return [part.reshape(shape) for part, shape in zip(np.split(loads, ends[:-1]), shapes, strict=True)]

    def _kernel(self, stores: list[codegen.Store], buffers: int) -> Kernel:
        return Kernel(codegen.kernel(self.tape, stores, buffers, jit.has_fma()))


def _flat(*arrays: np.ndarray) -> list[Value]:
    return [value for array in arrays for value in array.ravel().tolist()]
