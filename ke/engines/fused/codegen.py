"""Turns a tape into LLVM IR. Each scalar becomes a vector with one track in each lane."""

import struct
from collections.abc import Iterable

import llvmlite.binding as llvm

from ke.engines.fused.tape import Tape, Value

LANES = 8 if llvm.get_host_cpu_features().get("avx512f") else 4
VECTOR = f"<{LANES} x double>"
MASK = f"<{LANES} x i1>"
BUFFERS = 5
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "rint": "rint"}
# Beside sums and products, what needs no library, with the number of its operands.
INLINE = {"where": 3, **dict.fromkeys(["divide", "maximum", "minimum", *_COMPARISONS], 2)}
INLINE |= dict.fromkeys(["sign", *_INTRINSICS], 1)
Store = tuple[int, int, Value]  # buffer, slot, what to put there


def kernel(tape: Tape, stores: list[Store], has_fma: bool) -> str:
    """All loads precede all stores, so it can update in place."""
    writer = Writer(tape, has_fma)
    for value in tape.needed(value for _, _, value in stores):
        if tape.operands(value):
            writer.compute(value)
    results = [writer.vector(value) for _, _, value in stores]
    for i, ((buffer, slot, _), result) in enumerate(zip(stores, results, strict=True)):
        writer.lines += [
            f"%s{i} = getelementptr {VECTOR}, ptr %b{buffer}, i64 {slot}",
            f"store {VECTOR} {result}, ptr %s{i}, align 8",
        ]
    return function([*writer.lines, "ret void"], writer.libm)


def function(lines: list[str], libm: Iterable[str] = ()) -> str:
    """IR for `kernel`, which takes its program and scratch space, and the buffers."""
    pointers = ", ".join(f"ptr %b{i}" for i in range(BUFFERS))
    declared = [f"declare {VECTOR} @lanes.{name}({VECTOR}, {VECTOR}) nounwind" for name in sorted(libm)]
    head = f"define void @kernel(ptr %program, ptr %scratch, {pointers}) nounwind {{"
    return "\n".join([head, *lines, "}", *declared, ""])


def library_name(op: str) -> str:
    return {"power": "pow"}.get(op, op.replace("arc", "a"))


def splat(number: float) -> str:
    return f"splat (double 0x{struct.pack('>d', number).hex()})"


class Writer:
    def __init__(self, tape: Tape, has_fma: bool) -> None:
        self.tape, self.has_fma = tape, has_fma
        self.lines: list[str] = []
        self.libm: set[str] = set()
        self._vectors: dict[Value, str] = {}
        self._masks: dict[Value, str] = {}

    def let(self, expression: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def vector(self, value: Value) -> str:
        """The value as a vector. Loads and mask conversions are emitted at first use, which keeps registers free."""
        if value not in self._vectors:
            op, *where = self.tape.code[value]
            if op == "number":
                name = splat(self.tape.numbers[value])
            elif op == "load":
                address = self.let(f"getelementptr {VECTOR}, ptr %b{where[0]}, i64 {where[1]}")
                name = self.let(f"load {VECTOR}, ptr {address}, align 8")
            else:
                name = self.select(self._masks[value], splat(1.0), splat(0.0))
            self._vectors[value] = name
        return self._vectors[value]

    def mask(self, value: Value) -> str:
        if value not in self._masks:
            self._masks[value] = self.compare("une", self.vector(value), splat(0.0))
        return self._masks[value]

    def compare(self, how: str, a: str, b: str) -> str:
        return self.let(f"fcmp {how} {VECTOR} {a}, {b}")

    def select(self, mask: str, a: str, b: str) -> str:
        return self.let(f"select {MASK} {mask}, {VECTOR} {a}, {VECTOR} {b}")

    def call(self, function: str, *args: str) -> str:
        return self.let(f"call {VECTOR} @{function}({', '.join(f'{VECTOR} {arg}' for arg in args)})")

    def compute(self, value: Value) -> None:
        op, *operands = self.tape.code[value]
        if op == "where":
            self._vectors[value] = self.select(self.mask(operands[0]), *map(self.vector, operands[1:]))
        elif op in _COMPARISONS:
            self._masks[value] = self.compare(_COMPARISONS[op], *map(self.vector, operands))
        else:
            self._vectors[value] = self.expression(op, *map(self.vector, operands))

    def expression(self, op: str, a: str, b: str = "", c: str = "") -> str:
        if op in _ARITHMETIC:
            return self.let(f"{_ARITHMETIC[op]} {VECTOR} {a}, {b}")
        if op == "where":
            return self.select(self.compare("une", a, splat(0.0)), b, c)
        if op in _COMPARISONS:
            return self.select(self.compare(_COMPARISONS[op], a, b), splat(1.0), splat(0.0))
        if op == "negative":
            return self.let(f"fneg {VECTOR} {a}")
        if op in ("fma", "fnma"):
            a = self.expression("negative", a) if op == "fnma" else a
            if self.has_fma:  # explicit, so that bytecode and machine code round alike
                return self.call(f"llvm.fma.v{LANES}f64", a, b, c)
            return self.expression("add", self.expression("multiply", a, b), c)
        if op in _INTRINSICS:
            return self.call(f"llvm.{_INTRINSICS[op]}.v{LANES}f64", a)
        if op in ("maximum", "minimum"):  # NaN on either side wins, as in NumPy
            chosen = self.select(self.compare("ogt" if op == "maximum" else "olt", a, b), a, b)
            return self.select(self.compare("uno", a, a), a, chosen)
        if op == "sign":
            positive = self.select(self.compare("ogt", a, splat(0.0)), splat(1.0), a)
            return self.select(self.compare("olt", a, splat(0.0)), splat(-1.0), positive)
        self.libm.add(library_name(op))
        return self.call(f"lanes.{library_name(op)}", a, b or a)
