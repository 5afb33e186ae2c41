"""New arrays, types and constants."""

import math
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import DTYPES, Array, Form, Kind, options, settle
from ke.language.convert import as_array, as_int, iterate, lift, plain
from ke.language.library.registry import ATTRIBUTES, FIELDS, LIBRARY, define, function, method, numpy
from ke.language.machine import Handler
from ke.language.objects import List, Namespace, Native, Stream, Unusable

for _name, _value in {"pi": math.pi, "e": math.e, "inf": math.inf, "nan": math.nan, "newaxis": None}.items():
    define("numpy", _name, _value)
define("numpy", "euler_gamma", np.euler_gamma)
for _name in ("ndarray", "floating", "integer", "number"):
    define("numpy", _name, Unusable(f"the type np.{_name}"))
define("numpy.typing", "NDArray ArrayLike DTypeLike", Unusable("a type"))

_DTYPES = {
    Kind.FLOAT: "float64 double",
    Kind.INT: "int64 int_ intp",
    Kind.BOOL: "bool_ bool",
}


def _scalar_type(kind: Kind) -> None:
    numpy(_DTYPES[kind])(lambda value, /: ar.cast(value, kind).copy(Form.NUMPY_SCALAR))


for _kind in _DTYPES:
    _scalar_type(_kind)


def kind_of(dtype: Any, default: Kind) -> Kind:
    dtype = settle(dtype)
    if dtype is None:
        return default
    name = dtype.name.removeprefix("numpy.") if isinstance(dtype, Native) else dtype
    for kind, names in _DTYPES.items():
        if isinstance(name, str) and name in (kind.name.lower(), *names.split()):
            return kind
    raise Refused("the supported dtypes are float64, int64 and bool")


def _dtype(array: Array) -> Native:
    if array.kind == Kind.NUMBER:
        raise Refused("the dtype of this array depends on the data")
    return LIBRARY[f"numpy.{_DTYPES[array.kind].split()[0]}"]


ATTRIBUTES[Array, "dtype"] = _dtype


@numpy("finfo")
def finfo(dtype: Any) -> Namespace:
    if kind_of(dtype, Kind.FLOAT) != Kind.FLOAT:
        raise Refused("np.finfo needs a float type")
    return Namespace({name: lift(getattr(np.finfo(float), name)) for name in _FINFO})


_FINFO = ("eps", "tiny", "max", "min", "resolution", "smallest_normal", "epsneg")
FIELDS.update(_FINFO)


@numpy("errstate")
def errstate(**settings: Any) -> Handler:
    if not all(plain(setting) in ("ignore", "warn") for setting in settings.values()):
        raise Refused("np.errstate may only ignore or warn")
    return Handler(())


@numpy("array")
def array(value: Any, dtype: Any = None, *, copy: Any = True, ndmin: Any = 0) -> Array:
    made = asarray(value, dtype)
    made = made.copy() if plain(copy) else made
    limits.check_size([1] * min(as_int(ndmin), 100))
    return made.view(lambda refs: refs[(*[None] * (as_int(ndmin) - made.ndim), ...)])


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
    return read_only(asarray(a, dtype).view(np.atleast_1d))


def read_only(a: Array) -> Array:
    """For results that NumPy makes a view or a copy according to a memory layout that we do not track."""
    places = a.places.view()
    places.flags.writeable = False
    return Array(a.data, places, a.kind, a.form)


@numpy("copy")
def copy(a: Any) -> Array:
    return as_array(a).copy()


method(Array, "copy")(lambda a: a.copy(a.form))


@method(Array, "astype")
def astype(a: Array, dtype: Any, copy: Any = True) -> Array:
    made = ar.cast(a, kind_of(dtype, Kind.FLOAT))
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
    return Array.of(
        np.broadcast_to(asarray(fill_value, dtype).refs, as_shape(shape)), kind_of(dtype, as_array(fill_value).kind)
    )


@numpy("full_like")
def full_like(a: Any, fill_value: Any, dtype: Any = None) -> Array:
    return full(as_array(a).shape, fill_value, dtype or _dtype(as_array(a)))


def _filled(name: str, value: float) -> None:
    numpy(name)(lambda shape, dtype=None: full(shape, value, dtype))
    numpy(f"{name}_like")(lambda a, dtype=None: full_like(a, value, dtype))


_filled("zeros", 0.0)
_filled("ones", 1.0)


@numpy("empty")
def empty(shape: Any, dtype: Any = None) -> Array:
    """NaN stands for whatever the memory held, so that a filter that reads it fails."""
    return full(shape, math.nan if kind_of(dtype, Kind.FLOAT) == Kind.FLOAT else 0, dtype)


numpy("empty_like")(lambda a, dtype=None: empty(as_array(a).shape, dtype or _dtype(as_array(a))))


def _matrix(name: str) -> None:
    @numpy(name)
    def make(N: Any, M: Any = None, k: Any = 0, dtype: Any = None) -> Array:
        shape = as_shape((N, N if settle(M) is None else M))
        return asarray(lift(getattr(np, name)(*shape, k=as_int(k))), dtype)


_matrix("eye")
_matrix("tri")
numpy("identity")(lambda n, dtype=None: LIBRARY["numpy.eye"].function(n, dtype=dtype))


@numpy("arange")
def arange(*bounds: Any, dtype: Any = None) -> Array:
    numbers = plain(bounds, "the bounds of np.arange")
    start, stop = numbers[:2] if len(numbers) > 1 else (0, *numbers)
    limits.check_size([max(0, math.ceil((stop - start) / (numbers[2] if len(numbers) > 2 else 1)))])
    return lift(np.arange(*numbers, dtype=None if dtype is None else DTYPES[kind_of(dtype, Kind.FLOAT)]))


@numpy("linspace")
def linspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True) -> Array:
    (count,), closed = as_shape(num), plain(endpoint)
    step = ar.divide(ar.subtract(stop, start), max(count - closed, 1))
    points = ar.add(ar.multiply(lift(np.arange(count).reshape(-1, *[1] * step.ndim)), step), start)
    if closed and count > 1:
        indexing.set_item(points, -1, stop)
    return points


@numpy("logspace")
def logspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True, base: Any = 10.0) -> Array:
    return ar.power(base, linspace(start, stop, num, endpoint))


@numpy("geomspace")
def geomspace(start: Any, stop: Any, num: Any = 50, endpoint: Any = True) -> Array:
    return ar.multiply(start, ar.power(ar.divide(stop, start), linspace(0.0, 1.0, num, endpoint)))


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
def ndindex(*shape: Any) -> tuple:
    return tuple(np.ndindex(*as_shape(shape[0] if len(shape) == 1 else shape)))


@numpy("ndenumerate")
def ndenumerate(arr: Any) -> Stream:
    return Stream(
        lambda: ((index, indexing.get_item(as_array(arr), index)) for index in np.ndindex(as_array(arr).shape))
    )


def _quadrature(family: str, name: str) -> None:
    real = getattr(getattr(np.polynomial, family), name)
    function(f"numpy.polynomial.{family}", name)(lambda deg: lift(real(as_shape((deg, deg))[0])))


_quadrature("hermite", "hermgauss")
_quadrature("hermite_e", "hermegauss")
_quadrature("legendre", "leggauss")
_quadrature("laguerre", "laggauss")
