"""A tape as x86-64 assembly, which LLVM only has to assemble.

LLVM's own register allocator takes ten times as long on a filter's thousands of operations in one block. Straight-line
code needs none of its generality: the value that is read again last leaves its register first (Belady, 1966).
"""

import math
from collections import defaultdict

from ke.engines.fused import codegen
from ke.engines.fused.codegen import LANES, VECTOR, Store
from ke.engines.fused.tape import ONE, ZERO, Tape, Value

_WIDE, _BYTES = LANES == 8, 8 * LANES
_VECTORS = [f"zmm{i}" for i in range(32)] if _WIDE else [f"ymm{i}" for i in range(16)]
*_REGISTERS, _SPARE, _MASK = [*_VECTORS, "k1"] if _WIDE else _VECTORS
_PROGRAM, _SCRATCH, *_BUFFERS = "rax", "rsi", "rdi", "rdx", "rcx", "r8", "r9"
_POINTERS = "program", "scratch", *(f"b{i}" for i in range(codegen.BUFFERS))
_ARGUMENTS = ", ".join(f"ptr %{name}" for name in _POINTERS)
_CONSTRAINTS = ",".join(
    [f"{{{name}}}" for name in (_PROGRAM, _SCRATCH, *_BUFFERS)]
    + [f"~{{{name}}}" for name in (*_REGISTERS, _SPARE, _MASK, "memory")]
)


def _select(test: str, a: str, b: str, no: str, yes: str, result: str = "{0}") -> str:
    blend = f"vblendmpd {result} {{{{k1}}}}, {no}, {yes}" if _WIDE else f"vblendvpd {result}, {no}, {yes}, {_MASK}"
    return f"vcmp{test}pd {_MASK}, {a}, {b}\n{blend}"


_ROUND = "vrndscalepd" if _WIDE else "vroundpd"
_TESTS = {"less": "lt", "less_equal": "le", "equal": "eq", "unequal": "neq"}
# {0} is the result, which is written last, and the rest are operands. The last of them may be in memory.
_FORMS = {
    **{op: f"v{op[:3]}pd {{0}}, {{1}}, {{2}}" for op in ("add", "subtract", "multiply", "divide")},
    **{op: _select(test, "{1}", "{2}", "{3}", "{4}") for op, test in _TESTS.items()},
    **{
        op: f"v{op[:3]}pd {_SPARE}, {{1}}, {{2}}\n" + _select("unord", "{1}", "{1}", _SPARE, "{1}")
        for op in ("maximum", "minimum")
    },
    "sign": _select("gt", "{1}", "{2}", "{1}", "{3}", _SPARE) + "\n" + _select("lt", "{1}", "{2}", _SPARE, "{4}"),
    "negative": "vxorpd {0}, {1}, {2}",
    "absolute": "vandnpd {0}, {1}, {2}",
    "sqrt": "vsqrtpd {0}, {1}",
    "floor": f"{_ROUND} {{0}}, {{1}}, 9",
    "rint": f"{_ROUND} {{0}}, {{1}}, 8",
    "copy": "vmovupd {0}, {1}",
}
_PRODUCTS = {"fma": "vfmadd231pd", "fnma": "vfnmadd231pd"}

Step = tuple[str, Value, tuple[Value, ...]]  # an operation, its result and its operands


def kernel(tape: Tape, stores: list[Store]) -> tuple[str, list[float], int]:
    """IR, the numbers that it reads from the second vector of its program on, and its vectors of scratch space."""
    steps, given, results = _steps(tape, [value for _, _, value in stores])
    numbers = [value for value in given if value in tape.numbers]
    homes = {value: _address(_PROGRAM, slot) for slot, value in enumerate(numbers, 1)}
    homes |= {v: _address(_BUFFERS[tape.code[v][1]], tape.code[v][2]) for v in given if v not in homes}
    writer = _Writer(homes, [operands for _, _, operands in steps] + [(value,) for value in results])
    for step in steps:
        writer.compute(*step)
    for (buffer, slot, _), value in zip(stores, results, strict=True):
        writer.store(_address(_BUFFERS[buffer], slot), value)
    return writer.finished(), [tape.numbers[value] for value in numbers], writer.slots


def _address(pointer: str, slot: int) -> str:
    return f"[{pointer}+{slot * _BYTES}]"


def _steps(tape: Tape, outputs: list[Value]) -> tuple[list[Step], list[Value], list[Value]]:
    """With the loads and numbers that they read, and the outputs. A load is copied first: stores may overwrite it."""
    minus_zero, minus_one = tape.number(-0.0), tape.number(-1.0)
    code, live, given = tape.code, {*outputs, minus_zero, minus_one}, []
    steps: list[Step] = [("copy", -value, (value,)) for value in sorted(live) if code[value][0] == "load"]
    more = {"negative": (minus_zero,), "sign": (ZERO, ONE, minus_one)}
    more |= dict.fromkeys(_TESTS, (ZERO, ONE))
    for value in reversed(range(len(code))):
        if value not in live:
            continue
        op, operands = code[value][0], code[value][1:]
        if op in ("load", "number"):
            given.append(value)
            continue
        if op == "where":
            test, *compared = code[operands[0]] if code[operands[0]][0] in _TESTS else ("unequal", operands[0], ZERO)
            op, operands = test, (*compared, operands[2], operands[1])
        elif op == "absolute":
            operands = minus_zero, *operands
        elif op in more:
            operands += more[op]
        live.update(operands)
        steps.append((op, value, operands))
    return steps[::-1], given, [-value if code[value][0] == "load" else value for value in outputs]


class _Writer:
    def __init__(self, homes: dict[Value, str], reads: list[tuple[Value, ...]]) -> None:
        self.slots, self._homes = 0, homes
        self._uses: dict[Value, list[float]] = defaultdict(lambda: [math.inf])  # the next one last
        for time in reversed(range(len(reads))):
            for value in reads[time]:
                self._uses[value].append(time)
        self._register_of: dict[Value, int] = {}
        self._held: list[Value | None] = [None] * len(_REGISTERS)
        self._next_use = [math.inf] * len(_REGISTERS)
        self._slot_of: dict[Value, int] = {}
        self._free: list[int] = []  # the latest is taken first, as it is still in the cache
        self._assembly: list[str] = []
        self._ir: list[str] = []
        self._libm: set[str] = set()

    def compute(self, op: str, result: Value, operands: tuple[Value, ...]) -> None:
        if op in _PRODUCTS:
            return self._product(op, result, *operands)
        if op not in _FORMS:
            return self._call(codegen.library_name(op), result, operands)
        if op in ("add", "multiply"):
            operands = self._commuted(*operands)
        places = [self._loaded(value) for value in operands[:-1]]
        places.append(self._anywhere(operands[-1]))
        freed = self._read(operands)
        self._assembly.append(_FORMS[op].format(self._hold(result, self._vacated()), *places))
        self._free += freed

    def store(self, address: str, value: Value) -> None:
        self._assembly.append(f"vmovupd {address}, {self._loaded(value)}")
        self._read((value,))

    def finished(self) -> str:
        self._assembly.append("vzeroupper")
        self._end_assembly()
        return codegen.function([*self._ir, "ret void"], self._libm)

    def _product(self, op: str, result: Value, a: Value, b: Value, c: Value) -> None:
        """The instruction adds to its result's register."""
        a, b = self._commuted(a, b)
        factors = self._loaded(a), self._anywhere(b)
        register = self._register_of.get(c)
        if register is None or len(self._uses[c]) > 2:
            register = self._vacated()
            self._assembly.append(f"vmovupd {_REGISTERS[register]}, {self._anywhere(c)}")
        self._free += self._read((a, b, c))
        self._assembly.append(f"{_PRODUCTS[op]} {self._hold(result, register)}, {factors[0]}, {factors[1]}")

    def _call(self, function: str, result: Value, operands: tuple[Value, ...]) -> None:
        """LLVM makes the call, as it knows the system's convention. No register survives it."""
        first = self.slots = self.slots + 2
        for slot, value in enumerate((operands[0], operands[-1]), first - 2):
            self._assembly.append(f"vmovupd {_address(_SCRATCH, slot)}, {self._loaded(value)}")
        self._free += self._read(operands)
        for register in range(len(_REGISTERS)):
            self._evict(register)
        self._end_assembly()
        self._libm.add(function)
        for slot in (first - 2, first - 1):
            self._ir.append(f"%at{slot} = getelementptr {VECTOR}, ptr %scratch, i64 {slot}")
            self._ir.append(f"%v{slot} = load {VECTOR}, ptr %at{slot}")
        call = f"call {VECTOR} @lanes.{function}({VECTOR} %v{first - 2}, {VECTOR} %v{first - 1})"
        self._ir += [f"%y{first} = {call}", f"store {VECTOR} %y{first}, ptr %at{first - 1}"]
        self._free.append(first - 2)
        self._slot_of[result], self._homes[result] = first - 1, _address(_SCRATCH, first - 1)

    def _end_assembly(self) -> None:
        text, self._assembly = "\n".join(self._assembly), []
        self._ir.append(f'call void asm sideeffect inteldialect "{text}", "{_CONSTRAINTS}"({_ARGUMENTS})')

    def _commuted(self, a: Value, b: Value) -> tuple[Value, Value]:
        """With the one first that has a register, or else would make better use of one."""
        if a in self._register_of or (b not in self._register_of and self._uses[a][-2] <= self._uses[b][-2]):
            return a, b
        return b, a

    def _anywhere(self, value: Value) -> str:
        register = self._register_of.get(value)
        return self._homes[value] if register is None else _REGISTERS[register]

    def _loaded(self, value: Value) -> str:
        if value not in self._register_of:
            self._assembly.append(f"vmovupd {self._hold(value, self._vacated())}, {self._homes[value]}")
        return _REGISTERS[self._register_of[value]]

    def _hold(self, value: Value, register: int) -> str:
        self._register_of[value], self._held[register] = register, value
        self._next_use[register] = self._uses[value][-1]
        return _REGISTERS[register]

    def _vacated(self) -> int:
        register = self._next_use.index(max(self._next_use))
        self._evict(register)
        return register

    def _evict(self, register: int) -> None:
        value = self._held[register]
        if value is None:
            return
        if value not in self._homes:
            slot = self._slot_of[value] = self._free.pop() if self._free else self.slots
            self.slots, self._homes[value] = max(self.slots, slot + 1), _address(_SCRATCH, slot)
            self._assembly.append(f"vmovupd {self._homes[value]}, {_REGISTERS[register]}")
        del self._register_of[value]
        self._held[register], self._next_use[register] = None, math.inf

    def _read(self, operands: tuple[Value, ...]) -> list[int]:
        """Frees the registers of those that are read for the last time, and gives their slots."""
        freed = []
        for value in operands:
            uses = self._uses[value]
            uses.pop()
            register = self._register_of.get(value)
            if register is not None:
                self._next_use[register] = uses[-1]
                if len(uses) == 1:
                    self._held[self._register_of.pop(value)] = None
            if len(uses) == 1 and value in self._slot_of:
                freed.append(self._slot_of.pop(value))
        return freed
