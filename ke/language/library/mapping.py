"""NumPy's functions that take a function."""

import functools
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing
from ke.language.arrays import Array, Kind
from ke.language.calls import call
from ke.language.convert import as_array, iterate
from ke.language.dtypes import kind_of
from ke.language.items import set_item
from ke.language.library.registry import numpy
from ke.language.library.shapes import broadcast_to, flatten, python_scalar, reshape
from ke.language.machine import machine
from ke.language.objects import Function, Native


@numpy("vectorize")
def vectorize(pyfunc: Any, otypes: Any = None) -> Native:
    def apply(*args: Any) -> Array:
        arrays = [as_array(arg) for arg in args]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        columns = [iterate(flatten(broadcast_to(array, shape))) for array in arrays]
        results = [as_array(call(pyfunc, *map(python_scalar, items))) for items in zip(*columns, strict=True)]
        kind = results[0].kind if otypes is None else kind_of(next(iterate(otypes)))
        if kind == Kind.NUMBER:
            raise Refused("the type of np.vectorize's result depends on the data: give it otypes=[float]")
        return reshape(ar.cast(tuple(results), kind), shape)

    return Native("a vectorized function", apply)


@numpy("apply_along_axis")
def apply_along_axis(func1d: Any, axis: Any, arr: Any, *args: Any, **kwargs: Any) -> Array:
    arr = as_array(arr)
    (axis,) = ar.axes_of(arr, axis)
    lanes = arr.rearranged(lambda refs: np.moveaxis(refs, axis, -1).reshape(-1, arr.shape[axis]))
    lanes.data.lock = "the function of np.apply_along_axis may not change its argument"
    results = [as_array(call(func1d, lane, *args, **kwargs)) for lane in iterate(lanes)]
    if len({result.kind for result in results}) > 1 or results[0].kind == Kind.NUMBER:
        raise Refused("the function of np.apply_along_axis must always return one type")
    rank, outer = results[0].ndim, arr.shape[:axis] + arr.shape[axis + 1 :]
    stacked = reshape(tuple(results), outer + results[0].shape)
    return stacked.rearranged(lambda refs: np.moveaxis(refs, range(-rank, 0), range(axis, axis + rank)))


@numpy("piecewise")
def piecewise(x: Any, condlist: Any, funclist: Any) -> Array:
    """As in NumPy, a piece's function gets only the selected elements, so it is traced once for each mask."""
    x, conditions, pieces = as_array(x), list(map(as_array, iterate(condlist))), list(iterate(funclist))
    if x.ndim == 0 or any(condition.shape != x.shape for condition in conditions):
        raise Refused("np.piecewise needs an array, and conditions of its shape")
    if len(pieces) == len(conditions) + 1:
        conditions.append(ar.logical_not(functools.reduce(ar.logical_or, conditions)))
    result = x.rearranged(np.zeros_like)

    def fill(mask: Array, piece: Any) -> None:
        selected = indexing.get_item(x, mask)
        if selected.size:
            indexing.set_item(result, mask, call(piece, selected))

    for condition, piece in zip(conditions, pieces, strict=True):
        mask = ar.cast(condition, Kind.BOOL)
        if isinstance(piece, (Function, Native)):
            machine().attempt(functools.partial(fill, mask, piece))
        else:
            set_item(result, mask, piece)
    return result
