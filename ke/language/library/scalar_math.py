"""The math module. Unlike NumPy it takes scalars only, and raises instead of giving NaN or inf."""

import functools
import math
from collections.abc import Callable
from typing import Any

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Form, Kind
from ke.language.convert import as_array, as_bool, as_int, iterate, lift, plain, truth
from ke.language.library.elementwise import gamma, isinf
from ke.language.library.registry import LIBRARY, define, function
from ke.language.library.shapes import python_scalar
from ke.language.machine import machine
from ke.language.objects import Native

for _name in ("pi", "e", "tau", "inf", "nan"):
    define("math", _name, getattr(math, _name))


def scalar(value: Any) -> Array:
    array = as_array(value)
    if array.ndim:
        raise Refused(f"expected one number, not an array of shape {array.shape}")
    return array


def _checked(name: str, compute: Callable[..., Array], infinite: type | None = None) -> None:
    """Registers math.<name>. `infinite` is the error that Python raises if finite arguments give an infinity."""

    @function("math", name)
    def apply(*args: Any) -> Any:
        numbers = [ar.cast(scalar(arg), Kind.FLOAT) for arg in args]
        value = compute(*numbers)
        ordinary = functools.reduce(ar.logical_and, [ar.equal(number, number) for number in numbers])
        if name not in _DEFINED_EVERYWHERE:
            machine().raise_if(truth(ar.logical_and(ar.isnan(value), ordinary)), ValueError, "math domain error")
        if infinite:
            finite = functools.reduce(ar.logical_and, map(ar.isfinite, numbers))
            machine().raise_if(truth(ar.logical_and(isinf(value), finite)), infinite, f"math.{name} is not finite")
        return python_scalar(value.copy(Form.PYTHON_SCALAR))


# Defined for every number, so they need no test for a domain error.
_DEFINED_EVERYWHERE = (
    "fabs atan atan2 tanh asinh erf erfc cbrt copysign radians degrees hypot exp exp2 expm1 sinh cosh".split()
)


def _from_numpy(names: str, infinite: type | None = None, module: str = "numpy") -> None:
    for name in names.split():
        _checked(name, LIBRARY[f"{module}.{name}"].function, infinite)


_from_numpy("sqrt sin cos tan asin acos acosh fmod fabs atan atan2 tanh asinh cbrt copysign radians degrees")
_from_numpy("log1p log2 log10 atanh", ValueError)
_from_numpy("exp exp2 expm1 sinh cosh", OverflowError)
_from_numpy("erf erfc", module="scipy.special")
_checked("lgamma", lambda x: ar.elementwise("lgamma", x), ValueError)
_checked("gamma", gamma, OverflowError)
_checked("hypot", lambda *sides: ar.sqrt(ar.reduce("sum", ar.square(sides))))
_checked("log", ar.log, ValueError)
_log = LIBRARY["math.log"].function


@function("math", "log")
def log(x: Any, base: Any = None, /) -> Any:
    if base is None:
        return _log(x)
    machine().raise_if(truth(ar.equal(base, 1)), ZeroDivisionError, "division by zero")
    return python_scalar(ar.divide(_log(x), _log(base)))


def _power(base: Array, exponent: Array) -> Array:
    pole = ar.logical_and(ar.equal(base, 0), ar.less(exponent, 0))
    return ar.where(pole, math.nan, ar.power(base, exponent))


def _nearest_remainder(x: Array, y: Array) -> Array:
    rest = ar.fmod(x, ar.multiply(2.0, y))  # by 2y, so that a tie goes to the even multiple
    return ar.subtract(rest, ar.multiply(ar.elementwise("rint", ar.divide(rest, y)), y))


_checked("pow", _power, OverflowError)
_checked("remainder", _nearest_remainder)


def to_integer(value: Any) -> Any:
    value = scalar(value)
    if value.kind > Kind.INT:
        machine().raise_if(truth(ar.isnan(value)), ValueError, "NaN has no integer")
        machine().raise_if(truth(isinf(value)), OverflowError, "infinity has no integer")
    return python_scalar(ar.cast(value, Kind.INT))


def _converted(names: str, convert: Callable[[Array], Any]) -> None:
    def apply(real: Native, x: Any, /) -> Any:
        return convert(real.function(scalar(x)))

    for name in names.split():
        function("math", name)(functools.partial(apply, LIBRARY[f"numpy.{name}"]))


_converted("floor ceil trunc", to_integer)
_converted("isnan isinf isfinite", python_scalar)


@function("math", "isclose")
def isclose(a: Any, b: Any, *, rel_tol: Any = 1e-9, abs_tol: Any = 0.0) -> Any:
    a, b = scalar(a), scalar(b)
    gap, size = ar.absolute(ar.subtract(a, b)), ar.maximum(ar.absolute(a), ar.absolute(b))
    near = ar.logical_and(ar.less_equal(gap, ar.maximum(ar.multiply(rel_tol, size), abs_tol)), ar.isfinite(size))
    return as_bool(truth(ar.logical_or(near, ar.equal(a, b))))


@function("math", "fsum")
def fsum(values: Any, /) -> Any:
    return python_scalar(ar.reduce("sum", ar.cast(tuple(map(scalar, iterate(values))), Kind.FLOAT)))


@function("math", "dist")
def dist(p: Any, q: Any, /) -> Any:
    return LIBRARY["math.hypot"].function(*(ar.subtract(a, b) for a, b in zip(iterate(p), iterate(q), strict=True)))


def _counting(name: str) -> None:
    @function("math", name)
    def count(*args: Any) -> int:
        if any(abs(as_int(arg)) > limits.ELEMENTS for arg in args):
            raise limits.TooLarge("an integer is too large")
        machine().spend(max(map(abs, plain(args))) // 10)
        return lift(getattr(math, name)(*plain(args)))


for _name in ("factorial", "comb", "perm", "gcd", "isqrt"):
    _counting(_name)
