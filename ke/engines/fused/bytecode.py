"""A tape as bytecode, and the one loop that runs any of it. Most filters run too few rows to repay compiling them."""

import functools
import struct

import numpy as np

from ke.engines.fused import codegen, jit
from ke.engines.fused.codegen import BUFFERS, LANES, VECTOR, Store
from ke.engines.fused.tape import ONE, Tape

# An instruction is six int32: its opcode, and the places of its result and of a, b and c. The last two may hold one
# number or address instead. All arithmetic is ±a b + c, which rounds as it would by itself and needs no branch.
_OPCODES = ["fma", "fnma", "end", "number", "load", "store", "call", *codegen.INLINE]
_CODE = {op: i for i, op in enumerate(_OPCODES)}
_BYTES = 8 * LANES


def bytecode(tape: Tape, stores: list[Store]) -> tuple[np.ndarray, int]:
    """The program, which begins with the address of the function that runs it, and its vectors of scratch space."""
    code, minus_zero = tape.code, tape.number(-0.0)
    order = tape.needed([ONE, minus_zero, *(value for _, _, value in stores)])
    computed = [value for value in order if code[value][0] not in ("number", "load")]
    last_use = {operand: value for value in computed for operand in code[value][1:]}
    last_use |= dict.fromkeys([ONE, minus_zero, *(value for _, _, value in stores)], -1)
    given = sorted({*order} - {*computed}, key=lambda value: (code[value][0], value))
    place = {value: i * _BYTES for i, value in enumerate(given)}
    words = [*_halves(struct.pack("Q", _machine().address))]
    for value in given:
        op, *where = code[value]
        rest = [0, 0, *_halves(struct.pack("d", tape.numbers[value]))] if op == "number" else [0, 0, *where]
        words += _CODE[op], place[value], *rest
    one, nothing, size = place[ONE], place[minus_zero], len(given) * _BYTES
    free: list[int] = []  # the latest is taken first, as it is still in the cache
    for value in computed:
        op, *operands = code[value]
        places = [place[operand] for operand in operands]
        free += [place[operand] for operand in dict.fromkeys(operands) if last_use[operand] == value]
        place[value], size = (free.pop(), size) if free else (size, size + _BYTES)
        words += _instruction(op, place[value], places, one, nothing)
    for buffer, slot, value in stores:
        words += _CODE["store"], 0, place[value], 0, buffer, slot
    return np.array([*words, _CODE["end"], 0], np.int32), size // _BYTES


def _instruction(op: str, result: int, x: list[int], one: int, minus_zero: int) -> tuple[int, ...]:
    if op == "multiply":
        return 0, result, x[0], x[1], minus_zero, 0
    if op in ("add", "subtract"):
        return int(op == "subtract"), result, x[1], one, x[0], 0
    if op == "negative":
        return 1, result, x[0], one, minus_zero, 0
    if op in _CODE:
        return _CODE[op], result, *x, *[0] * (4 - len(x))
    address = jit.library_function(codegen.library_name(op)).address
    return _CODE["call"], result, x[0], x[-1], *_halves(struct.pack("Q", address))


def _halves(data: bytes) -> tuple[int, int]:
    return struct.unpack("ii", data)


@functools.cache
def _machine() -> jit.Compiled:
    writer = codegen.Writer(Tape(), jit.has_fma())
    let, lines = writer.let, writer.lines

    def field(i: int, kind: str = "i32") -> str:
        return let(f"load {kind}, ptr {let(f'getelementptr i32, ptr %at, i32 {i}')}, align 4")

    def address(i: int) -> str:
        return let(f"getelementptr i8, ptr %scratch, i32 {field(i)}")

    def read(pointer: str) -> str:
        return let(f"load {VECTOR}, ptr {pointer}, align 8")

    def in_buffer() -> str:
        buffer = let(f"load ptr, ptr {let(f'getelementptr ptr, ptr %buffers, i32 {field(4)}')}")
        return let(f"getelementptr {VECTOR}, ptr {buffer}, i32 {field(5)}")

    def finish(value: str, pointer: str = "") -> None:
        lines.extend([f"store {VECTOR} {value}, ptr {pointer or result}, align 8", "br label %next"])

    def spread(number: str) -> str:
        first = let(f"insertelement {VECTOR} poison, double {number}, i32 0")
        return let(f"shufflevector {VECTOR} {first}, {VECTOR} poison, <{LANES} x i32> zeroinitializer")

    lines += ["entry:", f"%buffers = alloca ptr, i32 {BUFFERS}"]
    for i in range(BUFFERS):
        lines.append(f"store ptr %b{i}, ptr {let(f'getelementptr ptr, ptr %buffers, i32 {i}')}")
    lines += ["%first = getelementptr i32, ptr %program, i32 2", "br label %fetch", "fetch:"]
    lines.append("%at = phi ptr [%first, %entry], [%later, %next]")
    result = address(1)
    opcode = field(0)
    lines.append(f"br i1 {let(f'icmp ult i32 {opcode}, 2')}, label %arithmetic, label %other")
    lines += ["next:", "%later = getelementptr i32, ptr %at, i32 6", "br label %fetch", "arithmetic:"]
    sign = let(f"shl i64 {let(f'zext i32 {opcode} to i64')}, 63")
    signs, a = spread(let(f"bitcast i64 {sign} to double")), read(address(2))
    bits = [let(f"bitcast {VECTOR} {vector} to <{LANES} x i64>") for vector in (a, signs)]
    signed = let(f"bitcast <{LANES} x i64> {let(f'xor <{LANES} x i64> {bits[0]}, {bits[1]}')} to {VECTOR}")
    finish(writer.expression("fma", signed, read(address(3)), read(address(4))))
    cases = " ".join(f"i32 {_CODE[op]}, label %{op}" for op in _OPCODES[3:])
    lines += ["other:", f"switch i32 {opcode}, label %end [{cases}]", "end:", "ret void", "number:"]
    finish(spread(field(4, "double")))
    lines.append("load:")
    finish(read(in_buffer()))
    lines.append("store:")
    finish(read(address(2)), in_buffer())
    lines.append("call:")
    finish(let(f"call {VECTOR} {field(4, 'ptr')}({VECTOR} {read(address(2))}, {VECTOR} {read(address(3))})"))
    for op, arity in codegen.INLINE.items():
        lines.append(f"{op}:")
        finish(writer.expression(op, *(read(address(2 + i)) for i in range(arity))))
    return jit.Compiled(codegen.function(lines), "kernel", optimize=True)
