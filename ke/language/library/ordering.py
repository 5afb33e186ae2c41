"""Sorting and searching, by comparisons alone, so that the graph is the same for all data."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.convert import as_array, as_element, lift, plain
from ke.language.library.reductions import count_nonzero, mean, total
from ke.language.library.registry import method, numpy
from ke.language.library.shapes import flatten
from ke.language.machine import machine

_COLUMN, _ROW = (..., slice(None), None), (..., None, slice(None))


def _axis_last(a: Any, axis: Any) -> Array:
    if settle(axis) is None:
        return flatten(a)
    return as_array(a).rearranged(lambda refs: np.moveaxis(refs, plain(axis), -1))


def _axis_back(a: Array, axis: Any) -> Array:
    return a if settle(axis) is None else a.rearranged(lambda refs: np.moveaxis(refs, -1, plain(axis)))


def _in_order(a: Array, payload: Any) -> Array:
    """The payload in the order that sorts the last axis of `a`; ties keep their order."""
    machine().fail_if(ar.anywhere(ar.isnan(a)), "NaN is sorted")
    count = a.shape[-1]
    mine, other = ar.at(a, _COLUMN), ar.at(a, _ROW)
    before = ar.where(lift(np.tri(count, k=-1, dtype=bool)), ar.less_equal(other, mine), ar.less(other, mine))
    lands = ar.equal(ar.at(count_nonzero(before, -1), _ROW), lift(np.arange(count)[:, None]))
    return ar.result(total(ar.where(lands, ar.at(payload, _ROW), False), -1).refs, as_array(payload).kind)


def as_index(indices: Array, count: int) -> Any:
    machine().index_ranges.update({ref: count for ref in indices.refs.ravel().tolist() if ref > 0})
    return as_element(indices)


@numpy("sort")
def sort(a: Any, axis: Any = -1, kind: Any = None) -> Array:
    last = _axis_last(a, axis)
    return _axis_back(_in_order(last, last), axis)


method(Array, "sort")(lambda a, axis=-1, kind=None: indexing.write(a, sort(a, axis)))


@numpy("argsort", methods="argsort")
def argsort(a: Any, axis: Any = -1, kind: Any = None) -> Array:
    last = _axis_last(a, axis)
    return as_index(_axis_back(_in_order(last, range(last.shape[-1])), axis), last.shape[-1])


def _arg_extreme(op: str) -> None:
    @numpy(f"arg{op}", methods=f"arg{op}")
    def first_place(a: Any, axis: Any = None) -> Any:
        last = _axis_last(a, axis)
        count = last.shape[-1]
        hit = ar.logical_or(ar.equal(last, ar.reduce(op, last, -1, True)), ar.isnan(last))
        return as_index(ar.reduce("min", ar.where(hit, range(count), count - 1), -1), count)


_arg_extreme("max")
_arg_extreme("min")


@numpy("median")
def median(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    ordered = sort(_axis_last(a, axis))
    count = ordered.shape[-1]
    middle = mean(ar.at(ordered, (..., slice((count - 1) // 2, count // 2 + 1))), -1)
    return middle.rearranged(
        lambda refs: np.expand_dims(refs, ar.axes_of(as_array(a), axis) if plain(keepdims) else ())
    )


@numpy("nanmedian")
def nanmedian(a: Any) -> Array:
    values = flatten(a)
    count = count_nonzero(ar.equal(values, values))
    ordered = sort(ar.where(ar.isnan(values), math.inf, values))
    middle = ar.less(ar.absolute(ar.subtract(range(values.size), ar.divide(ar.subtract(count, 1), 2))), 1)
    centre = ar.divide(total(ar.where(middle, ordered, 0.0)), count_nonzero(middle))
    return ar.where(count, centre, math.nan, Form.NUMPY_SCALAR)


@numpy("quantile")
def quantile(a: Any, q: Any, axis: Any = None) -> Array:
    ordered = sort(_axis_last(a, axis))
    count = ordered.shape[-1]
    inside = ar.logical_and(ar.greater_equal(q, 0), ar.less_equal(q, 1))
    machine().raise_if(ar.anywhere(ar.logical_not(inside)), ValueError, "a quantile is not in [0, 1]")
    place = ar.multiply(ar.at(q, (..., *[None] * ordered.ndim)), count - 1.0)
    # From the lower neighbour, so that a quantile between equal values is exactly that value.
    low, high = (total(ar.where(ar.equal(end(place), range(count)), ordered, 0.0), -1) for end in (ar.floor, ar.ceil))
    return ar.add(low, ar.multiply(ar.subtract(high, low), ar.at(ar.subtract(place, ar.floor(place)), (..., 0))))


numpy("percentile")(lambda a, q, axis=None: quantile(a, ar.divide(q, 100), axis))


def _count_below(knots: Any, values: Any, below: Callable[..., Array]) -> Any:
    knots = as_array(knots)
    if knots.ndim != 1:
        raise Refused("the array to search in must be a vector")
    rising = ar.less_equal(ar.at(knots, slice(-1)), ar.at(knots, slice(1, None)))
    machine().fail_if(ar.anywhere(ar.logical_not(rising)), "the array to search in is not sorted")
    values = ar.at(values, (..., None))
    return as_index(count_nonzero(ar.logical_or(below(knots, values), ar.isnan(values)), -1), knots.size + 1)


@numpy("searchsorted", methods="searchsorted")
def searchsorted(a: Any, v: Any, side: Any = "left") -> Any:
    return _count_below(a, v, {"left": ar.less, "right": ar.less_equal}[plain(side)])


@numpy("digitize")
def digitize(x: Any, bins: Any, right: Any = False) -> Any:
    return _count_below(bins, x, ar.less if plain(right) else ar.less_equal)


@numpy("isin")
def isin(element: Any, test_elements: Any) -> Array:
    return ar.cast(count_nonzero(ar.equal(ar.at(element, (..., None)), flatten(test_elements)), -1), Kind.BOOL)


def _set_operation(name: str, inputs: int) -> None:
    @numpy(name)
    def apply(*args: Any) -> Array:
        if len(args) != inputs:
            raise TypeError(f"expected {inputs} positional arguments")
        machine().spend(sum(as_array(arg).size for arg in args) // 6)
        return lift(getattr(np, name)(*plain(tuple(map(as_array, args)), f"the arguments of np.{name}")))


_set_operation("unique", 1)
for _name in ("setdiff1d", "union1d", "intersect1d"):
    _set_operation(_name, 2)
