"""Functions that only move elements. Real NumPy does the moving, on references."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.convert import as_array, as_element, as_int, lift, plain
from ke.language.library.creation import as_shape, asarray
from ke.language.library.registry import ATTRIBUTES, method, numpy
from ke.language.machine import machine
from ke.language.objects import Indexer, List

ATTRIBUTES.update({(Array, name): attrgetter(name) for name in ("shape", "ndim", "size")})
numpy("shape")(lambda a: as_array(a).shape)
numpy("ndim")(lambda a: as_array(a).ndim)
numpy("size")(lambda a, axis=None: np.size(as_array(a).places, plain(axis)))
ATTRIBUTES[Array, "T"] = lambda a: a.view(np.transpose)
ATTRIBUTES[Array, "mT"] = lambda a: a.view(np.matrix_transpose)
ATTRIBUTES[Array, "real"] = lambda a: a
ATTRIBUTES[Array, "imag"] = lambda a: a.rearranged(np.zeros_like)


def _mover(real: Callable[..., Any]) -> Callable[..., Array]:
    """Wraps a NumPy function that takes one array and options that do not depend on the data."""

    def move(a: Any, *args: Any, **kwargs: Any) -> Array:
        args, kwargs = plain(args, "an option"), {key: plain(value, "an option") for key, value in kwargs.items()}
        if "order" in kwargs or "out" in kwargs:
            raise Refused("`order` and `out` are not supported here")
        if real in (np.triu, np.tril) and as_array(a).ndim == 1:  # a vector gives a matrix
            limits.check_size(as_array(a).shape * 2)
        machine().spend(5)
        return asarray(a).view(lambda refs: real(refs, *args, **kwargs))

    return move


for _name in "transpose matrix_transpose moveaxis expand_dims flip flipud fliplr rot90 roll triu tril delete".split():
    numpy(_name)(_mover(getattr(np, _name)))
for _name in ("swapaxes", "squeeze", "diagonal"):
    numpy(_name, methods=_name)(_mover(getattr(np, _name)))
method(Array, "transpose")(_mover(np.ndarray.transpose))
method(Array, "view")(lambda a: a.view(np.ndarray.view))


def _at_least(name: str) -> None:
    @numpy(name)
    def at_least(*arrays: Any) -> Any:
        views = tuple(asarray(a).view(getattr(np, name)) for a in arrays)
        return views[0] if len(views) == 1 else views


_at_least("atleast_1d")
_at_least("atleast_2d")


@numpy("diag")
def diag(v: Any, k: Any = 0) -> Array:
    v, k = asarray(v), as_int(k)
    limits.check_size([v.size + abs(k)] * 2 if v.ndim == 1 else [])
    return v.view(lambda refs: np.diag(refs, k))


@numpy("diagflat")
def diagflat(v: Any, k: Any = 0) -> Array:
    return diag(flatten(v), k)


def _order(order: Any) -> Any:
    if plain(order) not in ("C", "F"):
        raise Refused("the order must be 'C' or 'F'")
    return plain(order)


@numpy("reshape")
def reshape(a: Any, shape: Any, order: Any = "C") -> Array:
    a = asarray(a)
    move = a.view if a.size in a.shape else a.view_or_copy  # a vector takes any shape without a copy
    return move(lambda refs: refs.reshape(plain(shape, "a shape"), order=_order(order)))


method(Array, "reshape")(lambda a, *shape, order="C": reshape(a, shape[0] if len(shape) == 1 else shape, order))


@numpy("ravel", methods="ravel")
def ravel(a: Any, order: Any = "C") -> Array:
    return asarray(a).view_or_copy(lambda refs: refs.ravel(_order(order)))


@method(Array, "flatten")
def flatten(a: Any, order: Any = "C") -> Array:
    return as_array(a).rearranged(lambda refs: refs.flatten(_order(order)))


def _flat(a: Array) -> Indexer:
    def write(index: Any, value: Any) -> None:
        flat = flatten(a)
        indexing.set_item(flat, index, value)
        indexing.write(a, reshape(flat, a.shape))

    return Indexer(lambda index: indexing.get_item(flatten(a), index), write)


ATTRIBUTES[Array, "flat"] = _flat


@numpy("broadcast_to")
def broadcast_to(array: Any, shape: Any) -> Array:
    return asarray(array).view(lambda refs: np.broadcast_to(refs, as_shape(shape)))


@numpy("broadcast_arrays")
def broadcast_arrays(*args: Any) -> tuple:
    shape = np.broadcast_shapes(*(as_array(arg).shape for arg in args))
    return tuple(broadcast_to(arg, shape) for arg in args)


@numpy("tile")
def tile(A: Any, reps: Any) -> Array:
    limits.check_size([as_array(A).size, *as_shape(reps)])
    return as_array(A).rearranged(lambda refs: np.tile(refs, plain(reps)))


@numpy("repeat", methods="repeat")
def repeat(a: Any, repeats: Any, axis: Any = None) -> Array:
    limits.check_size([as_array(a).size, np.max(plain(repeats, "a count"))])
    return as_array(a).rearranged(lambda refs: np.repeat(refs, plain(repeats), plain(axis)))


@numpy("resize")
def resize(a: Any, new_shape: Any) -> Array:
    return as_array(a).rearranged(lambda refs: np.resize(refs, as_shape(new_shape)))


@numpy("pad")
def pad(array: Any, pad_width: Any, mode: Any = "constant", constant_values: Any = 0) -> Array:
    array, widths = as_array(array), plain(pad_width, "a width")
    machine().spend(20 + int(np.max(widths)))
    limits.check_size(side + 2 * int(np.max(widths)) for side in array.shape)
    if plain(mode) in ("edge", "wrap", "reflect", "symmetric"):
        return array.rearranged(lambda refs: np.pad(refs, widths, plain(mode)))
    if plain(mode) != "constant":
        raise Refused(f"the mode {plain(mode)!r} of np.pad is not supported")
    fill = indexing.converted(constant_values, array).refs
    return array.rearranged(lambda refs: np.pad(refs, widths, constant_values=fill))


@numpy("meshgrid")
def meshgrid(*xi: Any, indexing: Any = "xy") -> tuple:
    arrays = [as_array(x) for x in xi]
    limits.check_size(array.size for array in arrays)
    grids = np.meshgrid(*(array.refs for array in arrays), indexing=plain(indexing))
    return tuple(Array.of(grid, array.kind) for grid, array in zip(grids, arrays, strict=True))


@numpy("ix_")
def ix_(*args: Any) -> tuple:
    arrays = [as_array(arg) for arg in args]
    arrays = [nonzero(array)[0] if array.kind == Kind.BOOL else array for array in arrays]
    grids = np.ix_(*(array.refs for array in arrays))
    return tuple(
        Array.of(grid, array.kind if array.size else Kind.INT) for grid, array in zip(grids, arrays, strict=True)
    )


def _mask(a: Any) -> Any:
    mask = ar.cast(a, Kind.BOOL)
    if mask.values is None and mask.size > limits.MASK_CASES:
        raise Refused("the nonzero places of so many elements give a shape that depends on the data")
    return plain(mask)


@numpy("nonzero", methods="nonzero")
def nonzero(a: Any) -> tuple:
    return lift(np.nonzero(_mask(a)))


numpy("flatnonzero")(lambda a: lift(np.flatnonzero(_mask(a))))
numpy("argwhere")(lambda a: lift(np.argwhere(_mask(a))))


@numpy("take", methods="take")
def take(a: Any, indices: Any, axis: Any = None) -> Any:
    if axis is None:
        return indexing.get_item(flatten(a), as_array(indices))
    (axis,) = ar.axes_of(as_array(a), axis)
    return indexing.get_item(as_array(a).copy(), (*[slice(None)] * axis, as_array(indices)))


@numpy("take_along_axis")
def take_along_axis(arr: Any, indices: Any, axis: Any = -1) -> Any:
    arr = as_array(arr)
    grid = list(lift(np.ix_(*map(range, arr.shape))))
    grid[as_int(axis)] = as_array(indices)
    return indexing.get_item(arr, tuple(grid))


@numpy("unravel_index")
def unravel_index(indices: Any, shape: Any) -> Any:
    return lift(np.unravel_index(plain(indices, "an index"), as_shape(shape)))


def _target(a: Any) -> Array:
    a = settle(a)
    if not isinstance(a, Array):
        raise Refused("only an array can be changed in place")
    return a


@numpy("fill_diagonal")
def fill_diagonal(a: Any, val: Any) -> None:
    a = _target(a)
    refs = a.refs
    np.fill_diagonal(refs, indexing.converted(val, a).refs)
    indexing.write(a, Array.of(refs, a.kind))


@numpy("copyto")
def copyto(dst: Any, src: Any, *, where: Any = True) -> None:
    indexing.update(_target(dst), ar.where(where, src, dst))


@numpy("putmask")
def putmask(a: Any, mask: Any, values: Any) -> None:
    a = _target(a)
    indexing.write(a, ar.where(reshape(mask, a.shape), resize(values, a.shape), a))


@numpy("add.at")
def add_at(a: Any, indices: Any, b: Any) -> None:
    """Unlike `a[indices] += b`, it adds once for each time that an index appears."""
    a = _target(a)
    places = indexing.get_item(lift(np.arange(a.size).reshape(a.shape)), indices)
    hits = ar.equal(ar.at(flatten(places), (slice(None), None)), range(a.size))
    added = ar.where(hits, ar.at(flatten(broadcast_to(b, as_array(places).shape)), (slice(None), None)), False)
    indexing.update(a, ar.add(a, reshape(ar.reduce("sum", added, 0), a.shape)))


method(Array, "fill")(lambda a, value: indexing.write(a, reshape(value, ())))


@method(Array, "item")
def item(a: Array, *index: Any) -> Any:
    chosen = indexing.get_item(flatten(a) if len(index) == 1 else a, index) if index else reshape(a, ())
    return python_scalar(chosen)


def python_scalar(value: Any) -> Any:
    value = as_array(settle(value))
    return as_element(value.copy(Form.PYTHON_SCALAR)) if value.values is None else plain(value)


@method(Array, "tolist")
def tolist(a: Array) -> Any:
    return List(tolist(ar.at(a, i)) for i in range(a.shape[0])) if a.ndim else python_scalar(a)
