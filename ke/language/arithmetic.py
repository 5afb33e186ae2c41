"""NumPy's arithmetic on symbolic arrays, with its broadcasting and its types. The library is built from these."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, Form, Kind
from ke.language.convert import as_array, plain
from ke.language.graph import Shape
from ke.language.machine import machine

_KEEPS_KIND = {"add", "subtract", "multiply", "power", "fmod", "negative", "absolute", "sign", "floor"}
_KEEPS_KIND |= {"maximum", "minimum"}
_ON_BOOLS = {"add": "maximum", "multiply": "minimum"} | {op: op for op in ("maximum", "minimum", "absolute")}
_COMPARISONS = {"less", "less_equal", "equal"}


def result(refs: np.ndarray, kind: Kind) -> Array:
    array = Array.of(refs, kind, Form.NUMPY_SCALAR)
    if kind == Kind.INT:
        values = machine().graph.values(refs)
        if values is not None and not (np.abs(values) <= 2**53).all():
            raise Refused("an integer array overflows")
    return array


def elementwise(op: str, *values: Any) -> Array:
    arrays = [as_array(value) for value in values]
    shape = np.broadcast(*(array.places for array in arrays)).shape
    limits.check_size(shape)
    kind = max(array.kind for array in arrays)
    if op in _COMPARISONS:
        kind = Kind.BOOL
    elif kind == Kind.BOOL and op != "divide":
        if op not in _ON_BOOLS:  # NumPy raises, or answers in int8 or float16
            raise Refused(f"{op} of booleans is not supported: convert them to float first")
        op = _ON_BOOLS[op]
    elif op not in _KEEPS_KIND:
        kind = Kind.FLOAT
    graph = machine().graph
    refs = graph.elementwise(op, *(array.refs for array in arrays))
    if kind == Kind.INT and op in ("negative", "multiply", "fmod"):
        refs = graph.elementwise("add", refs, np.array(0))  # an integer has no -0
    return result(refs, kind).row_major(len(shape) == 2 and _result_is_row_major(arrays, shape))


def _result_is_row_major(operands: list[Array], shape: Shape) -> bool:
    """NumPy lays a matrix out like its operands, and row by row if they disagree."""
    full_size = [operand for operand in operands if operand.shape == shape]
    return not full_size or any(operand.is_row_major for operand in full_size)


def _primitive(op: str) -> Callable[..., Array]:
    return lambda *values: elementwise(op, *values)


add, subtract, multiply, divide = map(_primitive, ("add", "subtract", "multiply", "divide"))
negative, absolute, sign, floor = map(_primitive, ("negative", "absolute", "sign", "floor"))
maximum, minimum, sqrt, exp, log = map(_primitive, ("maximum", "minimum", "sqrt", "exp", "log"))
less, less_equal, equal = map(_primitive, ("less", "less_equal", "equal"))


def greater(a: Any, b: Any) -> Array:
    return less(b, a)


def greater_equal(a: Any, b: Any) -> Array:
    return less_equal(b, a)


def not_equal(a: Any, b: Any) -> Array:
    return logical_not(equal(a, b))


def logical_not(a: Any) -> Array:
    return equal(a, 0)


def logical_and(a: Any, b: Any) -> Array:
    return minimum(cast(a, Kind.BOOL), cast(b, Kind.BOOL))


def logical_or(a: Any, b: Any) -> Array:
    return maximum(cast(a, Kind.BOOL), cast(b, Kind.BOOL))


def logical_xor(a: Any, b: Any) -> Array:
    return not_equal(cast(a, Kind.BOOL), cast(b, Kind.BOOL))


def isnan(a: Any) -> Array:
    return not_equal(a, a)


def isfinite(a: Any) -> Array:
    return less(absolute(a), np.inf)


def square(a: Any) -> Array:
    return multiply(a, a)


def power(a: Any, b: Any) -> Array:
    a, b = as_array(a), as_array(b)
    if max(a.kind, b.kind) <= Kind.INT:
        machine().raise_if(anywhere(less(b, 0)), ValueError, "an integer array to a negative integer power")
    elif max(a.kind, b.kind) == Kind.NUMBER and Form.ARRAY in (a.form, b.form):
        machine().fail_if(anywhere(less(b, 0)), "an array that may hold integers has a negative power")
    exponent = b.values if b.ndim == 0 and a.kind == Kind.FLOAT else None
    if exponent == 2:
        return square(a)
    if exponent == 0.5:
        return sqrt(a)
    return elementwise("power", a, b)


def fmod(a: Any, b: Any) -> Array:
    rest = elementwise("fmod", a, b)
    if rest.kind < Kind.FLOAT:
        machine().fail_if(anywhere(equal(b, 0)), "an integer is divided by zero")
    return rest


def remainder(a: Any, b: Any) -> Array:
    rest = fmod(a, b)
    return where(less(multiply(sign(rest), sign(b)), 0), add(rest, b), rest, Form.NUMPY_SCALAR)


def floor_divide(a: Any, b: Any) -> Array:
    rest = fmod(a, b)
    signs_differ = less(multiply(sign(rest), sign(b)), 0)
    truncated = elementwise("rint", divide(subtract(a, rest), b))
    quotient = where(equal(b, 0), divide(a, b), subtract(truncated, signs_differ))
    return result(add(quotient, 0.0).refs, rest.kind)


def ceil(a: Any) -> Array:
    return negative(floor(negative(a)))


def trunc(a: Any) -> Array:
    return where(less(a, 0), ceil(a), floor(a), Form.NUMPY_SCALAR)


def where(condition: Any, a: Any, b: Any, form: Form = Form.ARRAY) -> Array:
    condition, a, b = cast(condition, Kind.BOOL), as_array(a), as_array(b)
    limits.check_size(np.broadcast(condition.places, a.places, b.places).shape)
    return Array.of(machine().graph.where(condition.refs, a.refs, b.refs), max(a.kind, b.kind), form)


def cast(value: Any, kind: Kind) -> Array:
    """The array itself if it has this kind, and otherwise a converted copy."""
    array = as_array(value)
    if array.kind == kind:
        return array
    if kind == Kind.BOOL:
        return not_equal(array, 0)
    if kind == Kind.INT and array.kind > Kind.INT:
        machine().fail_if(anywhere(logical_not(less(absolute(array), 2.0**53))), "a number is too large for an integer")
        array = add(trunc(array), 0.0)  # an integer has no -0
    return result(array.refs, kind)


def reduce(op: str, value: Any, axis: Any = None, keepdims: Any = False) -> Array:
    """Reduces over the given axes. `op` is sum, prod, max or min."""
    array = as_array(value)
    axes = axes_of(array, axis)
    kept = [i for i in range(array.ndim) if i not in axes]
    shape = tuple(array.shape[i] for i in kept)
    count = int(np.prod([array.shape[i] for i in axes]))
    refs = array.refs.transpose([*kept, *axes]).reshape(*shape, count)
    if count == 0 and op in ("max", "min"):
        machine().raise_if(True, ValueError, f"{op} of an empty array")
    repeats = count == 1 or (op in ("max", "min") and count > 1 and (refs == refs[..., :1]).all())
    refs = refs[..., 0] if repeats else machine().graph.apply(op, [refs], shape)
    kind = array.kind if op in ("max", "min") else max(array.kind, Kind.INT)
    return result(np.expand_dims(refs, axes) if plain(keepdims) else refs, kind)


def axes_of(array: Array, axis: Any) -> tuple[int, ...]:
    axis = plain(axis, "an axis")
    return tuple(range(array.ndim)) if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, array.ndim)


def anywhere(mask: Array) -> int:
    """The condition that some element is true."""
    return int(reduce("max", mask).refs) if mask.size else 0


def matmul(left: Any, right: Any) -> Array:
    a, b = as_array(left), as_array(right)
    A = a.refs[None] if a.ndim == 1 else a.refs
    B = b.refs[:, None] if b.ndim == 1 else b.refs
    if min(a.ndim, b.ndim) == 0 or A.shape[-1] != B.shape[-2]:
        raise Refused(f"cannot take the matrix product of shapes {a.shape} and {b.shape}")
    stack = np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    shape = (*stack, A.shape[-2], B.shape[-1])
    limits.check_size(shape)
    machine().spend(6 + int(np.prod(shape)) * A.shape[-1] // 50)
    if stack:
        A, B = np.broadcast_to(A, stack + A.shape[-2:]), np.broadcast_to(B, stack + B.shape[-2:])
    refs = machine().graph.apply("matmul", [A, B], shape)
    refs = refs.reshape(stack + A.shape[-2:-1] * (a.ndim > 1) + B.shape[-1:] * (b.ndim > 1))
    kind = max(a.kind, b.kind)
    return not_equal(result(refs, Kind.INT), 0) if kind == Kind.BOOL else result(refs, kind).row_major(not stack)


def transposed(value: Any) -> Array:
    """The array with its last two axes swapped."""
    return as_array(value).rearranged(lambda refs: refs.swapaxes(-1, -2))


def at(value: Any, index: Any) -> Array:
    """A copy of value[index], for a plain NumPy index."""
    return as_array(value).rearranged(lambda refs: refs[index])
