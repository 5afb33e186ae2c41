"""Transcendental functions on vectors, as LLVM IR. Each is compiled once and shared by all kernels.

Most call the C library for each lane. Filters spend much of their time in exp, log and pow, so for ordinary arguments
those use vector instructions, and are accurate to about the last digit.
"""

import math

from ke.engines.fused.codegen import LANES, MASK, VECTOR, splat

_BITS = f"<{LANES} x i64>"
_LN2_HIGH = float.fromhex("0x1.62e42feep-1")  # has few bits, so that its multiples are exact
_LN2_LOW = 1.9082149292705877e-10


def _lane_by_lane(name: str, arity: int) -> str:
    lines = [f"declare double @{name}({', '.join(['double'] * arity)}) nounwind", _head(f"slow.{name}", arity)]
    result = "poison"
    for lane in range(LANES):
        lines += [f"%a{k}.{lane} = extractelement {VECTOR} %a{k}, i32 {lane}" for k in range(arity)]
        lines += [
            f"%y{lane} = call double @{name}({', '.join(f'double %a{k}.{lane}' for k in range(arity))})",
            f"%r{lane} = insertelement {VECTOR} {result}, double %y{lane}, i32 {lane}",
        ]
        result = f"%r{lane}"
    return "\n".join([*lines, f"ret {VECTOR} {result}", "}"])


def _head(name: str, arity: int) -> str:
    return f"define {VECTOR} @{name}({_arguments(arity)}) nounwind {{"


def _arguments(arity: int) -> str:
    return ", ".join(f"{VECTOR} %a{k}" for k in range(arity))


def _polynomial(name: str, x: str, coefficients: list[float]) -> str:
    """IR that evaluates a polynomial by Estrin's scheme, whose steps the CPU can overlap."""
    terms = [splat(coefficient) for coefficient in coefficients]
    lines: list[str] = []
    while len(terms) > 1:
        paired = []
        for low, high in zip(terms[::2], terms[1::2], strict=False):
            paired.append(f"%{name}.{len(lines)}")
            lines.append(f"{paired[-1]} = {_fma(high, x, low)}")
        terms = paired + terms[len(paired) * 2 :]
        lines.append(f"%{name}.{len(lines)} = fmul {VECTOR} {x}, {x}")
        x = f"%{name}.{len(lines) - 1}"
    return "\n".join([*lines, f"%{name} = bitcast {VECTOR} {terms[0]} to {VECTOR}"])


def _fma(a: str, b: str, c: str) -> str:
    return f"call {VECTOR} @llvm.fmuladd.v{LANES}f64({VECTOR} {a}, {VECTOR} {b}, {VECTOR} {c})"


def _exp(x: str) -> str:
    """%exp = 2^k exp(r). Adding 1.5 * 2^52 rounds k into the low bits of a float."""
    return f"""
%shifted = {_fma(x, splat(1 / math.log(2)), splat(1.5 * 2**52))}
%k = fsub {VECTOR} %shifted, {splat(1.5 * 2**52)}
%r.high = {_fma("%k", splat(-_LN2_HIGH), x)}
%r = {_fma("%k", splat(-_LN2_LOW), "%r.high")}
{_polynomial("series", "%r", [1 / math.factorial(i) for i in range(1, 14)])}
%near = {_fma("%series", "%r", splat(1.0))}
%k.bits = bitcast {VECTOR} %shifted to {_BITS}
%scale = shl {_BITS} %k.bits, splat (i64 52)
%near.bits = bitcast {VECTOR} %near to {_BITS}
%exp.bits = add {_BITS} %near.bits, %scale
%exp = bitcast {_BITS} %exp.bits to {VECTOR}
%magnitude = call {VECTOR} @llvm.fabs.v{LANES}f64({VECTOR} {x})
%exp.odd = fcmp ugt {VECTOR} %magnitude, {splat(700.0)}"""


# %log = e log 2 + 2 atanh((m - 1) / (m + 1)), where a0 = 2^e m and m is within a factor of √2 of 1.
_LOG = f"""
%bits = bitcast {VECTOR} %a0 to {_BITS}
%moved = add {_BITS} %bits, splat (i64 {0x3FF0000000000000 - 0x3FE6A09E667F3BCD})
%fraction = and {_BITS} %moved, splat (i64 {2**52 - 1})
%m.bits = add {_BITS} %fraction, splat (i64 {0x3FE6A09E667F3BCD})
%m = bitcast {_BITS} %m.bits to {VECTOR}
%biased = lshr {_BITS} %moved, splat (i64 52)
%e.bits = or {_BITS} %biased, splat (i64 {0x4330000000000000})
%e.shifted = bitcast {_BITS} %e.bits to {VECTOR}
%e = fsub {VECTOR} %e.shifted, {splat(2.0**52 + 1023)}
%below = fsub {VECTOR} %m, {splat(1.0)}
%above = fadd {VECTOR} %m, {splat(1.0)}
%s = fdiv {VECTOR} %below, %above
%s2 = fmul {VECTOR} %s, %s
{_polynomial("atanh", "%s2", [2 / (2 * i + 1) for i in range(11)])}
%low = fmul {VECTOR} %e, {splat(_LN2_LOW)}
%rest = {_fma("%s", "%atanh", "%low")}
%log = {_fma("%e", splat(_LN2_HIGH), "%rest")}
%tiny = fcmp ult {VECTOR} %a0, {splat(1e-300)}
%huge = fcmp ogt {VECTOR} %a0, {splat(1e300)}
%log.odd = or {MASK} %tiny, %huge"""

# An integer exponent also goes to the C library, which gets 2 ** 3 exactly.
_POW = f"""{_LOG}
%product = fmul {VECTOR} %log, %a1
{_exp("%product")}
%pow = bitcast {VECTOR} %exp to {VECTOR}
%rounded = call {VECTOR} @llvm.rint.v{LANES}f64({VECTOR} %a1)
%integer = fcmp oeq {VECTOR} %rounded, %a1
%either = or {MASK} %log.odd, %exp.odd
%pow.odd = or {MASK} %either, %integer"""
_VECTORIZED = {"exp": _exp("%a0"), "log": _LOG, "pow": _POW}


def _function(name: str, arity: int) -> str:
    slow = f"%slow = call {VECTOR} @slow.{name}({_arguments(arity)})"
    if name not in _VECTORIZED:
        return f"{_head(f'lanes.{name}', 2)}\n{slow}\nret {VECTOR} %slow\n}}"
    return f"""{_head(f"lanes.{name}", 2)}{_VECTORIZED[name]}
%flags = bitcast {MASK} %{name}.odd to i{LANES}
%ordinary = icmp eq i{LANES} %flags, 0
br i1 %ordinary, label %quick, label %careful
quick:
ret {VECTOR} %{name}
careful:
{slow}
%mixed = select {MASK} %{name}.odd, {VECTOR} %slow, {VECTOR} %{name}
ret {VECTOR} %mixed
}}"""


def library(name: str) -> str:
    """A module that defines `lanes.<name>`. It always takes two vectors, so that bytecode can call any alike."""
    arity = 2 if name in ("pow", "atan2", "fmod") else 1
    return f"{_lane_by_lane(name, arity)}\n{_function(name, arity)}\n"
