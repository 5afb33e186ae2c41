"""Sums, means and other statistics."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.convert import as_array, as_bool, iterate, plain, truth
from ke.language.dtypes import kind_of
from ke.language.library.elementwise import clip, counted, isclose, logaddexp
from ke.language.library.joining import append
from ke.language.library.registry import function, numpy
from ke.language.library.shapes import flatten
from ke.language.machine import machine


def _typed(a: Any, dtype: Any) -> Array:
    if kind_of(dtype) == Kind.BOOL:
        raise Refused("a sum or a product of type bool is not supported: use np.any or np.all")
    return ar.cast(a, kind_of(dtype, as_array(a).kind))


@numpy("sum", methods="sum")
def total(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False, where: Any = True) -> Array:
    return ar.reduce("sum", ar.where(where, _typed(a, dtype), False), axis, keepdims)


@numpy("prod", methods="prod")
def prod(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Array:
    return ar.reduce("prod", _typed(a, dtype), axis, keepdims)


def _extreme(op: str, pick: Callable[..., Array], neutral: float) -> None:
    @numpy(f"{op} a{op}", methods=op)
    def extreme(a: Any, axis: Any = None, *, keepdims: Any = False, initial: Any = None) -> Array:
        if initial is None:
            return ar.reduce(op, a, axis, keepdims)
        initial = indexing.converted(initial, as_array(a)).copy(Form.NUMPY_SCALAR)
        if as_array(a).size:
            return pick(ar.reduce(op, a, axis, keepdims), initial)
        return initial.rearranged(lambda refs: np.broadcast_to(refs, total(a, axis, keepdims=keepdims).shape))

    @numpy(f"nan{op}")
    def ignoring_nan(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
        if as_array(a).kind <= Kind.INT:
            return ar.reduce(op, a, axis, keepdims)
        found = ar.reduce(op, ar.where(ar.isnan(a), neutral, a), axis, keepdims)
        return ar.where(all_(ar.isnan(a), axis, keepdims=keepdims), math.nan, found, Form.NUMPY_SCALAR)


_extreme("max", ar.maximum, -math.inf)
_extreme("min", ar.minimum, math.inf)


@numpy("count_nonzero")
def count_nonzero(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.reduce("sum", ar.cast(a, Kind.BOOL), axis, keepdims)


@numpy("any", methods="any")
def any_(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.greater(count_nonzero(a, axis, keepdims=keepdims), 0)


@numpy("all", methods="all")
def all_(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.equal(count_nonzero(ar.logical_not(a), axis, keepdims=keepdims), 0)


@numpy("allclose")
def allclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return as_bool(truth(all_(isclose(a, b, rtol, atol))))


@numpy("array_equal")
def array_equal(a1: Any, a2: Any) -> Any:
    return as_array(a1).shape == as_array(a2).shape and as_bool(truth(all_(ar.equal(a1, a2))))


@numpy("ptp")
def ptp(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.subtract(ar.reduce("max", a, axis, keepdims), ar.reduce("min", a, axis, keepdims))


def _count(a: Any, axis: Any) -> int:
    return math.prod(as_array(a).shape[i] for i in ar.axes_of(as_array(a), axis))


@numpy("mean", methods="mean")
def mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: Any = False) -> Array:
    if kind_of(dtype) != Kind.FLOAT:
        raise Refused("a mean must be of type float")
    return ar.divide(ar.reduce("sum", a, axis, keepdims), _count(a, axis))


@numpy("var", methods="var")
def var(a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: Any = False) -> Array:
    squares = ar.square(ar.subtract(a, mean(a, axis, keepdims=True)))
    return ar.divide(ar.reduce("sum", squares, axis, keepdims), max(_count(a, axis) - plain(ddof), 0))


@numpy("std", methods="std")
def std(a: Any, axis: Any = None, *, ddof: Any = 0, keepdims: Any = False) -> Array:
    return ar.sqrt(var(a, axis, ddof=ddof, keepdims=keepdims))


@numpy("nansum")
def nansum(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.reduce("sum", ar.where(ar.isnan(a), False, a), axis, keepdims)


@numpy("nanmean")
def nanmean(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    return ar.divide(nansum(a, axis, keepdims=keepdims), count_nonzero(ar.equal(a, a), axis, keepdims=keepdims))


@numpy("nanvar")
def nanvar(a: Any, axis: Any = None, *, keepdims: Any = False) -> Array:
    squares = ar.where(ar.isnan(a), 0.0, ar.square(ar.subtract(a, nanmean(a, axis, keepdims=True))))
    return ar.divide(total(squares, axis, keepdims=keepdims), count_nonzero(ar.equal(a, a), axis, keepdims=keepdims))


numpy("nanstd")(lambda a, axis=None, *, keepdims=False: ar.sqrt(nanvar(a, axis, keepdims=keepdims)))


@numpy("average")
def average(a: Any, axis: Any = None, weights: Any = None) -> Array:
    if weights is None:
        return mean(a, axis)
    a, weights = as_array(a), as_array(weights)
    if weights.shape != a.shape:
        axes = ar.axes_of(a, axis)
        if axis is None or weights.shape != (a.shape[axes[0]],) or len(axes) > 1:
            raise Refused("the weights of np.average must match the array, or its axis")
        weights = ar.at(weights, (slice(None), *[None] * (a.ndim - axes[0] - 1)))
        weights = weights.rearranged(lambda refs: np.broadcast_to(refs, a.shape))
    scale = total(weights, axis)
    machine().raise_if(ar.anywhere(ar.equal(scale, 0)), ZeroDivisionError, "the weights sum to zero")
    return ar.divide(total(ar.multiply(a, weights), axis), scale)


@numpy("cov")
def cov(
    m: Any, y: Any = None, rowvar: Any = True, bias: Any = False, ddof: Any = None, *, aweights: Any = None
) -> Array:
    X = as_array(m).rearranged(np.atleast_2d)
    X = X if plain(rowvar) or as_array(m).ndim == 1 else ar.transposed(X)
    if y is not None:
        Y = as_array(y).rearranged(np.atleast_2d)
        X = append(X, Y if plain(rowvar) or Y.shape[0] == 1 else ar.transposed(Y), 0)
    weights = as_array((1.0,) * X.shape[1] if aweights is None else aweights)
    machine().raise_if(ar.anywhere(ar.less(weights, 0)), ValueError, "a weight is negative")
    lost = int(not plain(bias)) if ddof is None else plain(ddof)
    centred = ar.subtract(X, ar.at(average(X, 1, weights), (slice(None), None)))
    scale = ar.subtract(total(weights), ar.divide(ar.multiply(lost, total(ar.square(weights))), total(weights)))
    products = ar.matmul(ar.multiply(centred, weights), ar.transposed(centred))
    return ar.divide(products, ar.maximum(scale, 0.0)).rearranged(np.squeeze)


@numpy("corrcoef")
def corrcoef(x: Any, y: Any = None, rowvar: Any = True) -> Array:
    covariance = cov(x, y, rowvar)
    spread = ar.sqrt(covariance.rearranged(np.diag))
    return clip(ar.divide(ar.divide(covariance, ar.at(spread, (slice(None), None))), spread), -1, 1)


@numpy("trace", methods="trace")
def trace(a: Any, offset: Any = 0, axis1: Any = 0, axis2: Any = 1) -> Array:
    return total(as_array(a).rearranged(lambda refs: refs.diagonal(*plain((offset, axis1, axis2)))), -1)


def _scan(combine: Callable[..., Array], a: Any, axis: Any) -> Array:
    (axis,) = ar.axes_of(as_array(a), axis)
    running: list[Array] = []
    for part in iterate(as_array(a).rearranged(lambda refs: np.moveaxis(refs, axis, 0))):
        running.append(combine(running[-1], part) if running else as_array(part))
    return as_array(tuple(running)).rearranged(lambda refs: np.moveaxis(refs, 0, axis))


def _cumulative(name: str, combine: Callable[..., Array]) -> None:
    @numpy(name, methods=name)
    def cumulative(a: Any, axis: Any = None, dtype: Any = None) -> Array:
        a = counted(_typed(a, dtype))
        return _scan(combine, flatten(a), 0) if settle(axis) is None else _scan(combine, a, axis)


_cumulative("cumsum", ar.add)
_cumulative("cumprod", ar.multiply)


def _reducible(name: str, combine: Callable[..., Array]) -> None:
    def scan(array: Any, axis: Any = 0) -> Array:
        return _scan(combine, counted(array) if name in ("add", "multiply") else array, axis)

    function("numpy", f"{name}.accumulate")(scan)
    function("numpy", f"{name}.reduce")(
        lambda array, axis=0: scan(array, axis).rearranged(lambda refs: refs.take(-1, plain(axis)))
    )


for _name in ("add", "multiply", "maximum", "minimum"):
    _reducible(_name, getattr(ar, _name))
_reducible("logaddexp", logaddexp)
numpy("logical_and.reduce")(lambda array, axis=0: all_(array, axis))
numpy("logical_or.reduce")(lambda array, axis=0: any_(array, axis))


@function("scipy.special", "logsumexp")
def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: Any = False) -> Array:
    b = 1.0 if b is None else b
    a = ar.where(ar.equal(b, 0), -math.inf, a)
    top = ar.reduce("max", a, axis, True)
    top = ar.where(ar.isfinite(top), top, 0.0)
    value = ar.add(ar.log(total(ar.multiply(b, ar.exp(ar.subtract(a, top))), axis, keepdims=True)), top)
    return value if plain(keepdims) else value.rearranged(lambda refs: refs.squeeze(ar.axes_of(a, axis)))


@function("scipy.special", "softmax")
def softmax(x: Any, axis: Any = None) -> Array:
    weights = ar.exp(ar.subtract(x, ar.reduce("max", x, axis, True)))
    return ar.divide(weights, total(weights, axis, keepdims=True))


@function("scipy.special", "log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Array:
    return ar.subtract(x, logsumexp(x, axis, keepdims=True))


@numpy("trapezoid")
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0) -> Array:
    later, earlier = (..., slice(1, None)), (..., slice(-1))
    widths = dx if x is None else ar.subtract(ar.at(x, later), ar.at(x, earlier))
    return total(ar.divide(ar.multiply(widths, ar.add(ar.at(y, later), ar.at(y, earlier))), 2.0), -1)
