"""New arrays, types and constants."""

import math
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import DTYPES, Array, Form, Kind, options, settle
from ke.language.convert import as_array, as_int, iterate, lift, plain
from ke.language.dtypes import NUMPY_NAMES, dtype_of, kind_of
from ke.language.library.registry import ATTRIBUTES, FIELDS, LIBRARY, define, method, numpy
from ke.language.machine import Handler, machine
from ke.language.objects import DataType, List, Namespace, Stream, Unusable

for _name, _value in {"pi": math.pi, "e": math.e, "inf": math.inf, "nan": math.nan, "newaxis": None}.items():
    define("numpy", _name, _value)
define("numpy", "euler_gamma", np.euler_gamma)
for _name in ("ndarray", "floating", "integer", "number"):
    define("numpy", _name, Unusable(f"the type np.{_name}"))
define("numpy.typing", "NDArray ArrayLike DTypeLike", Unusable("a type"))


def _scalar_type(kind: Kind) -> None:
    @numpy(NUMPY_NAMES[kind])
    def convert(value: Any, /) -> Array:
        array = asarray(value, DataType(kind))
        return array if array.ndim else array.copy(Form.NUMPY_SCALAR)


for _kind in NUMPY_NAMES:
    _scalar_type(_kind)
ATTRIBUTES[Array, "dtype"] = dtype_of


@numpy("finfo")
def finfo(dtype: Any) -> Namespace:
    if kind_of(dtype) != Kind.FLOAT:
        raise Refused("np.finfo needs a float type")
    return Namespace({name: lift(getattr(np.finfo(float), name)) for name in _FINFO})


_FINFO = ("eps", "tiny", "max", "min", "resolution", "smallest_normal", "epsneg")
FIELDS.update(_FINFO)


@numpy("errstate seterr")
def errstate(**settings: Any) -> Handler:
    if not all(plain(setting) in ("ignore", "warn") for setting in settings.values()):
        raise Refused("floating-point errors may only be ignored or warned of")
    return Handler(())


@numpy("array")
def array(value: Any, dtype: Any = None, *, copy: Any = True, ndmin: Any = 0) -> Array:
    made = asarray(value, dtype)
    made = made.copy().row_major(made.is_row_major) if plain(copy) else made
    limits.check_size([1] * min(as_int(ndmin), 100))
    missing = as_int(ndmin) - made.ndim
    return made.view(lambda refs: refs[(None,) * missing]) if missing > 0 else made


@numpy("asarray asanyarray")
def asarray(a: Any, dtype: Any = None) -> Array:
    given = as_array(settle(a) if _holds_arrays(a) else a)
    made = ar.cast(given, kind_of(dtype, given.kind))
    return made if made.form is Form.ARRAY else made.copy()


def _holds_arrays(value: Any) -> bool:
    """A choice among arrays must be settled first, or the result would not share data with the one chosen."""
    return any(isinstance(case, Array) and case.form is Form.ARRAY for case in options(value))


@numpy("ascontiguousarray")
def ascontiguousarray(a: Any, dtype: Any = None) -> Array:
    return asarray(a, dtype).view_or_copy(np.ascontiguousarray)


numpy("copy")(lambda a: array(a))
method(Array, "copy")(lambda a: a.copy(a.form).row_major())


@method(Array, "astype")
def astype(a: Array, dtype: Any, copy: Any = True) -> Array:
    made = ar.cast(a, kind_of(dtype))
    return made.copy(Form.ARRAY if a.form is Form.ARRAY else Form.NUMPY_SCALAR) if plain(copy) else made


@numpy("fromiter")
def fromiter(items: Any, dtype: Any, count: Any = -1) -> Array:
    made = array(List(iterate(items)), dtype)
    if made.ndim != 1 or as_int(count) not in (-1, made.size):
        raise Refused("np.fromiter needs exactly `count` numbers")
    return made


def as_shape(shape: Any) -> tuple[int, ...]:
    sides = tuple(np.atleast_1d(np.asarray(plain(shape, "a shape"), dtype=object)).tolist())
    limits.check_size(sides)
    return sides


@numpy("full")
def full(shape: Any, fill_value: Any, dtype: Any = None) -> Array:
    fill = asarray(fill_value, dtype)
    return Array.of(np.broadcast_to(fill.refs, as_shape(shape)), fill.kind).row_major()


@numpy("full_like")
def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Array:
    a = as_array(a)
    return full(a.shape, fill_value, dtype or dtype_of(a)).copy().row_major(a.is_row_major)


def _filled(name: str, value: float) -> None:
    numpy(name)(lambda shape, dtype=None: full(shape, value, dtype))
    numpy(f"{name}_like")(lambda a, dtype=None: full_like(a, value, dtype))


_filled("zeros", 0.0)
_filled("ones", 1.0)


@numpy("empty")
def empty(shape: Any, dtype: Any = None) -> Array:
    """Fills with NaN in place of uninitialised memory, so that a filter that reads it fails."""
    return full(shape, math.nan if kind_of(dtype) == Kind.FLOAT else 0, dtype)


numpy("empty_like")(lambda a, dtype=None: empty(as_array(a).shape, dtype or dtype_of(as_array(a))).copy())


def _matrix(name: str) -> None:
    @numpy(name)
    def make(N: Any, M: Any = None, k: Any = 0, dtype: Any = None) -> Array:
        shape = as_shape((N, N if settle(M) is None else M))
        return asarray(lift(getattr(np, name)(*shape, k=as_int(k))), dtype).row_major()


_matrix("eye")
_matrix("tri")
numpy("identity")(lambda n, dtype=None: LIBRARY["numpy.eye"].function(n, dtype=dtype))


@numpy("arange")
def arange(*bounds: Any, dtype: Any = None) -> Array:
    numbers = plain(bounds, "the bounds of np.arange")
    start, stop = numbers[:2] if len(numbers) > 1 else (0, *numbers)
    limits.check_size([max(0, math.ceil((stop - start) / (numbers[2] if len(numbers) > 2 else 1)))])
    return lift(np.arange(*numbers, dtype=None if dtype is None else DTYPES[kind_of(dtype)]))


@numpy("linspace")
def linspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True, *, dtype: Any = None) -> Array:
    (count,), closed = as_shape(num), bool(plain(endpoint))
    if count < 0 or kind_of(dtype) != Kind.FLOAT:
        raise Refused("np.linspace needs a count of 0 or more, and makes floats only")
    step = ar.divide(ar.subtract(stop, start), max(count - closed, 1))
    points = ar.add(ar.multiply(lift(np.arange(count).reshape(-1, *[1] * step.ndim)), step), start)
    if closed and count > 1:
        indexing.set_item(points, -1, stop)
    return points.copy()


@numpy("logspace")
def logspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True, base: Any = 10.0) -> Array:
    return ar.power(base, linspace(start, stop, num, endpoint))


@numpy("geomspace")
def geomspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True) -> Array:
    ends = ar.divide(as_array((start, stop)), ar.sign(start))
    machine().fail_if(ar.anywhere(ar.logical_not(ar.greater(ends, 0))), "the ends of np.geomspace differ in sign")
    first, last = iterate(ar.log(ends))
    points = ar.multiply(ar.sign(start), ar.exp(linspace(first, last, num, endpoint)))
    indexing.set_item(points, 0, start)
    if plain(endpoint) and points.shape[0] > 1:
        indexing.set_item(points, -1, stop)
    return points


@numpy("diag_indices")
def diag_indices(n: Any) -> tuple:
    return lift(np.diag_indices(as_shape(n)[0]))


numpy("diag_indices_from")(lambda arr: lift(np.diag_indices_from(as_array(arr).places)))


def _triangle(name: str) -> None:
    @numpy(name)
    def indices(n: Any, k: Any = 0, m: Any = None) -> tuple:
        rows, columns = as_shape((n, n if settle(m) is None else m))
        return lift(getattr(np, name)(rows, as_int(k), columns))

    numpy(f"{name}_from")(lambda arr, k=0: lift(getattr(np, f"{name}_from")(as_array(arr).places, as_int(k))))


_triangle("triu_indices")
_triangle("tril_indices")


@numpy("indices")
def indices(dimensions: Any) -> Array:
    return lift(np.indices(as_shape(dimensions)))


@numpy("ndindex")
def ndindex(*shape: Any) -> Stream:
    sides = as_shape(shape[0] if len(shape) == 1 else shape)
    return Stream(lambda: np.ndindex(*sides))


@numpy("ndenumerate")
def ndenumerate(arr: Any) -> Stream:
    return Stream(
        lambda: ((index, indexing.get_item(as_array(arr), index)) for index in np.ndindex(as_array(arr).shape))
    )
