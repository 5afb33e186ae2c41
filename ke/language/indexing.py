"""Reading and writing array[index], where the index may depend on the data."""

from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Form, Kind, narrow, settle
from ke.language.convert import as_array, as_element, plain
from ke.language.dtypes import dtype_of
from ke.language.machine import machine
from ke.language.objects import List


def get_item(array: Array, index: Any) -> Any:
    parts = _parts(array, index)
    gives_view = _gives_view(array, parts)
    for i, part in enumerate(parts):
        if isinstance(part, Array) and gives_view:
            parts[i] = int(decided(part, array.shape[_axis_of(array, parts, i)]))
        elif isinstance(part, Array):
            # Look the computed indices up along their axis; a constant index then puts the results in their places.
            axis = _axis_of(array, parts, i)
            array = _take(array, part, axis)
            parts[i] = np.arange(part.size).reshape(part.shape)[()]
    if not any(isinstance(part, (np.ndarray, list, range)) for part in parts):
        return as_element(array.view(lambda refs: refs[tuple(parts)]))
    _check_result_size(array, parts)
    return as_element(array.rearranged(lambda refs: refs[tuple(parts)]))


def set_item(array: Array, index: Any, value: Any) -> None:
    mask = data_mask(array, index)
    if mask is not None and as_array(value).ndim == 0:
        write(array, ar.where(mask, converted(value, array), array))
        return
    parts = _parts(array, index)
    for i, part in enumerate(parts):
        if isinstance(part, Array):
            parts[i] = decided(part, array.shape[_axis_of(array, parts, i)])
    _check_result_size(array, parts)
    refs = array.refs
    refs[tuple(parts)] = converted(value, array).refs
    write(array, Array.of(refs, array.kind))


def write(array: Array, value: Array) -> None:
    """array[...] = value."""
    if array.form is not Form.ARRAY:
        raise Refused("a number cannot be changed in place")
    if not array.places.flags.writeable:
        raise Refused("this view is read-only in NumPy: copy it first")
    data = array.data.get().copy()
    machine().spend(2 + data.size // 100)
    data[array.places] = converted(value, array).refs
    array.data.set(data)


def update(array: Array, value: Array) -> None:
    """Store the result of an operation in place, under NumPy's rules for `+=` and `out=`."""
    if value.kind > array.kind or np.broadcast_shapes(value.shape, array.shape) != array.shape:
        raise Refused(
            f"a result of type {value.kind.name.lower()} and shape {value.shape} does not fit in place "
            f"in an array of type {array.kind.name.lower()} and shape {array.shape}"
        )
    write(array, value)


def data_mask(array: Array, index: Any) -> Array | None:
    """The index, if it is a mask of the array's full shape that depends on the data."""
    index = narrow(index)
    is_full_mask = isinstance(index, Array) and index.kind == Kind.BOOL and index.shape == array.shape
    return index if is_full_mask and index.values is None else None


def converted(value: Any, target: Array) -> Array:
    return ar.cast(value, dtype_of(target).kind)


def _parts(array: Array, index: Any) -> list[Any]:
    """Splits an index into plain parts. An integer that depends on the data stays an Array."""
    index = settle(index)
    parts = []
    for part in map(settle, index if isinstance(index, tuple) else (index,)):
        if isinstance(part, (List, tuple)) and as_array(part).size:
            part = as_array(part)
        if isinstance(part, slice):  # clamped, so that all bounds past the end are one case
            last = max(array.shape, default=0)
            start, stop = (ar.minimum(end, last) if _is_computed(end) else end for end in (part.start, part.stop))
            part = slice(start, stop, part.step)
        if isinstance(part, Array) and part.kind == Kind.BOOL and part.values is None and part.size > limits.MASK_CASES:
            raise Refused("a mask of this size gives a shape that depends on the data: use np.where")
        parts.append(part if _is_computed(part) else plain(part, "an index"))
    if array.ndim == 1 and len(parts) == 1:
        end = parts[0].stop if isinstance(parts[0], slice) else parts[0] + 1 if type(parts[0]) is int else None
        machine().overreach = max(machine().overreach, end - array.size if isinstance(end, int) else 0)
    return parts


def _is_computed(index: Any) -> bool:
    return isinstance(index, Array) and index.kind == Kind.INT and index.values is None


def _gives_view(array: Array, parts: list[Any]) -> bool:
    """Whether the result is an array that shares its data, as a row does."""
    integers = sum(isinstance(part, int) or (isinstance(part, Array) and part.ndim == 0) for part in parts)
    others = sum(part is None or part is Ellipsis or isinstance(part, slice) for part in parts)
    return integers + others == len(parts) and (others > 0 or integers < array.ndim)


def _axis_of(array: Array, parts: list[Any], i: int) -> int:
    def axes(some: list[Any]) -> int:
        masks = [part for part in some if isinstance(part, (bool, np.ndarray)) and np.asarray(part).dtype == bool]
        return sum(part is not None for part in some) + sum(np.ndim(mask) - 1 for mask in masks)

    return array.ndim - axes(parts[i:]) if any(part is Ellipsis for part in parts[:i]) else axes(parts[:i])


def _wrapped(index: Array, length: int) -> Array:
    if all(machine().index_ranges.get(ref, length + 1) <= length for ref in index.refs.ravel().tolist()):
        return index
    outside = ar.logical_or(ar.less(index, -length), ar.greater_equal(index, length))
    machine().raise_if(ar.anywhere(outside), IndexError, "an index is out of bounds")
    return ar.where(ar.less(index, 0), ar.add(index, length), index)


def _take(array: Array, index: Array, axis: int) -> Array:
    length = array.shape[axis]
    wanted = _wrapped(index, length).rearranged(lambda refs: refs.reshape(-1, *[1] * (array.ndim - axis - 1)))
    shape = (*array.shape[:axis], index.size, *array.shape[axis + 1 :])
    taken = array.rearranged(lambda refs: np.broadcast_to(refs.take([0], axis), shape))
    for i in range(1, length):
        taken = ar.where(ar.equal(wanted, i), Array.of(array.refs.take([i], axis), array.kind), taken)
    return taken


def decided(index: Array, length: int) -> np.ndarray:
    """The index as plain integers. The current operation is run once for each case."""
    limits.check_size([index.size, length])
    machine().raise_if(length == 0, IndexError, "an index is out of bounds")
    flags = ar.equal(ar.at(_wrapped(index, length), (..., None)), Array.constant(np.arange(length - 1))).refs
    rows = flags.reshape(index.size, length - 1).tolist()
    found = [next((i for i, flag in enumerate(row) if machine().decide(flag)), length - 1) for row in rows]
    return np.array(found).reshape(index.shape)


def _check_result_size(array: Array, parts: list[Any]) -> None:
    machine().spend(2 + array.size // 100)
    if any(isinstance(part, (np.ndarray, range)) for part in parts):
        integers = [np.shape(part) for part in parts if np.ndim(part) and np.asarray(part).dtype != bool]
        limits.check_size(np.broadcast_shapes(*integers))
        limits.check_size(np.zeros(array.shape, dtype=bool)[tuple(parts)].shape)
