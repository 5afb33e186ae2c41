"""Products of vectors, matrices and tensors."""

import functools
import string
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Kind
from ke.language.convert import as_array, iterate, plain
from ke.language.library.creation import asarray
from ke.language.library.elementwise import stored
from ke.language.library.reductions import total
from ke.language.library.registry import function, numpy
from ke.language.library.shapes import flatten
from ke.language.machine import machine


@numpy("matmul")
def matmul(a: Any, b: Any, out: Any = None) -> Array:
    return stored(ar.matmul(a, b), out)


@numpy("dot", methods="dot")
def dot(a: Any, b: Any, out: Any = None) -> Array:
    a, b = as_array(a), as_array(b)
    if min(a.ndim, b.ndim) == 0:
        return stored(ar.multiply(a, b), out)
    return stored(ar.matmul(a, b) if b.ndim <= 2 else tensordot(a, b, ((-1,), (-2,))), out)


@numpy("inner")
def inner(a: Any, b: Any) -> Array:
    return ar.multiply(a, b) if min(as_array(a).ndim, as_array(b).ndim) == 0 else tensordot(a, b, (-1, -1))


numpy("vdot")(lambda a, b: ar.matmul(flatten(a), flatten(b)))
numpy("vecdot")(lambda a, b: ar.at(ar.matmul(ar.at(a, (..., None, slice(None))), ar.at(b, (..., None))), (..., 0, 0)))


numpy("matvec")(lambda a, b: ar.at(ar.matmul(a, ar.at(b, (..., None))), (..., 0)))


@numpy("outer")
def outer(a: Any, b: Any) -> Array:
    return ar.multiply(ar.at(flatten(a), (slice(None), None)), ar.at(flatten(b), None))


@numpy("tensordot")
def tensordot(a: Any, b: Any, axes: Any = 2) -> Array:
    a, b, axes = as_array(a), as_array(b), plain(axes, "an axis")
    if isinstance(axes, int):
        limits.check_size([axes])
        axes = (tuple(range(-axes, 0)), tuple(range(axes)))
    left, right = (np.lib.array_utils.normalize_axis_tuple(side, v.ndim) for side, v in zip(axes, (a, b), strict=True))
    if [a.shape[i] for i in left] != [b.shape[i] for i in right]:
        raise Refused(f"cannot contract shapes {a.shape} and {b.shape} over these axes")
    A, B = np.moveaxis(a.refs, left, range(-len(left), 0)), np.moveaxis(b.refs, right, range(len(right)))
    size = int(np.prod(B.shape[: len(right)]))
    product = ar.matmul(Array.of(A.reshape(-1, size), a.kind), Array.of(B.reshape(size, -1), b.kind))
    return product.rearranged(lambda refs: refs.reshape(A.shape[: a.ndim - len(left)] + B.shape[len(right) :]))


@numpy("kron")
def kron(a: Any, b: Any) -> Array:
    a, b = as_array(a), as_array(b)
    limits.check_size([a.size, b.size])
    left = a.rearranged(lambda refs: np.kron(refs, np.ones(b.shape, dtype=np.int64)))
    return ar.multiply(left, b.rearranged(lambda refs: np.kron(np.ones(a.shape, dtype=np.int64), refs)))


@numpy("cross")
def cross(a: Any, b: Any) -> Array:
    sizes = {as_array(a).shape[-1], as_array(b).shape[-1]}
    if sizes not in ({2}, {3}):
        raise Refused("np.cross needs two vectors of size 3, or two of size 2")
    i, j = ((..., 0), (..., 1)) if sizes == {2} else ((..., [1, 2, 0]), (..., [2, 0, 1]))
    return ar.subtract(ar.multiply(ar.at(a, i), ar.at(b, j)), ar.multiply(ar.at(a, j), ar.at(b, i)))


@function("numpy.linalg", "multi_dot")
def multi_dot(arrays: Any) -> Array:
    first, second, *rest = iterate(arrays)
    return functools.reduce(ar.matmul, rest, ar.matmul(first, second))


@numpy("convolve")
def convolve(a: Any, v: Any, mode: Any = "full") -> Array:
    a, v = sorted((as_array(a), as_array(v)), key=lambda array: -array.size)
    if a.ndim != 1 or v.ndim != 1:
        raise Refused("np.convolve needs two vectors")
    limits.check_size([a.size + v.size, v.size])
    windows = a.rearranged(lambda refs: np.lib.stride_tricks.sliding_window_view(np.pad(refs, v.size - 1), v.size))
    start = {"full": 0, "same": (v.size - 1) // 2, "valid": v.size - 1}[plain(mode)]
    count = {"full": a.size + v.size - 1, "same": a.size, "valid": a.size - v.size + 1}[plain(mode)]
    return ar.matmul(ar.at(windows, slice(start, start + count)), ar.at(v, slice(None, None, -1)))


@numpy("einsum")
def einsum(subscripts: Any, *operands: Any, optimize: Any = False) -> Array:
    text = plain(subscripts).replace(" ", "")
    machine().spend(30 * len(operands) + len(operands) ** 2 // 10)
    arrays = [as_array(operand) for operand in operands]
    inputs, output = _labels(text, arrays)
    if any(array.kind == Kind.BOOL for array in arrays):
        raise Refused("convert these booleans to float first")
    if len(arrays) == 1 and set(inputs[0]) == set(output):  # NumPy answers with a view
        return asarray(operands[0]).view(lambda refs: np.einsum(text, refs))
    product, labels = as_array(1), ""
    for i, (array, own) in enumerate(zip(arrays, inputs, strict=True)):
        joint = "".join(dict.fromkeys(labels + own))
        product = (
            ar.multiply(_spread(product, labels, joint), _spread(array, own, joint))
            if i
            else _spread(array, own, joint)
        )
        labels = "".join(label for label in joint if label in output + "".join(inputs[i + 1 :]))
        product = total(product, tuple(axis for axis, label in enumerate(joint) if label not in labels))
    return product.rearranged(lambda refs: np.einsum(f"{labels}->{output}", refs))


def _labels(text: str, arrays: list[Array]) -> tuple[list[str], str]:
    """The subscripts of the operands and of the result, with any ellipsis spelled out."""
    left, arrow, output = text.partition("->")
    spare = "".join(letter for letter in string.ascii_letters if letter not in text)
    inputs, widest = [], 0
    for labels, array in zip(left.split(","), arrays, strict=True):
        width = array.ndim - len(labels) + 3 if "..." in labels else 0
        widest = max(widest, width)
        inputs.append(labels.replace("...", spare[:width][::-1]))
    if not arrow:
        output = "..." + "".join(sorted(label for label in left if label.isalpha() and left.count(label) == 1))
    return inputs, output.replace("...", spare[:widest][::-1])


def _spread(array: Array, labels: str, joint: str) -> Array:
    """The array with one axis for each joint label, of length 1 where it lacks the label."""
    present = "".join(label for label in joint if label in labels)
    index = tuple(slice(None) if label in labels else None for label in joint)
    return array.rearranged(lambda refs: np.asarray(np.einsum(f"{labels}->{present}", refs))[index])
