"""NumPy's and SciPy's elementwise functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.convert import as_array, as_int, iterate, lift
from ke.language.dtypes import dtype_of
from ke.language.library.creation import asarray, full
from ke.language.library.joining import concatenate
from ke.language.library.registry import function, method, numpy
from ke.language.library.shapes import nonzero
from ke.language.machine import machine
from ke.language.objects import Eigenvalues


def stored(value: Array, out: Any, where: Any = True) -> Array:
    """A result, or the `out` array after the result was written to it."""
    out = settle(out)
    if out is None and where is True:
        return value
    if not isinstance(out, Array):
        raise Refused("`out` must be an array, and `where` needs one")
    indexing.update(out, ar.where(where, value, out))
    return out


def ufunc(names: str, inputs: int, compute: Callable[..., Array], module: str = "numpy") -> None:
    @function(module, names)
    def apply(*args: Any, out: Any = None, where: Any = True) -> Array:
        if len(args) != inputs:
            raise TypeError(f"expected {inputs} positional arguments")
        value = compute(*args)
        return stored(value if value.ndim else value.copy(Form.NUMPY_SCALAR), out, where)

    if inputs == 2 and module == "numpy":
        for name in names.split():
            function(module, f"{name}.outer")(lambda a, b: compute(ar.at(a, (..., *[None] * as_array(b).ndim)), b))


def as_float(a: Any) -> Array:
    if as_array(a).kind == Kind.BOOL:
        raise Refused("convert these booleans to float first")  # NumPy would answer in float16
    return ar.cast(a, Kind.FLOAT)


def counted(a: Any) -> Array:
    """The array with booleans converted to integers."""
    return ar.cast(a, max(as_array(a).kind, Kind.INT))


def absolute(a: Any) -> Array:
    return hypot(a.real, a.imag) if isinstance(a, Eigenvalues) else ar.absolute(a)


def hypot(a: Any, b: Any) -> Array:
    return ar.sqrt(ar.add(ar.square(as_float(a)), ar.square(as_float(b))))


def signbit(a: Any) -> Array:
    return ar.logical_or(ar.less(a, 0), ar.less(ar.divide(1.0, a), 0))


def copysign(a: Any, b: Any) -> Array:
    size = ar.absolute(as_float(a))
    return ar.where(signbit(b), ar.negative(size), size)


def logaddexp(a: Any, b: Any) -> Array:
    gap = ar.where(ar.equal(a, b), 0.0, ar.absolute(ar.subtract(a, b)))
    return ar.add(ar.maximum(a, b), ar.elementwise("log1p", ar.exp(ar.negative(gap))))


def expit(a: Any) -> Array:
    # Through exp(-|a|), so that neither the value nor the gradient overflows.
    negative = ar.less(a, 0)
    small = ar.exp(ar.where(negative, a, ar.negative(a)))
    return ar.divide(ar.where(negative, small, 1.0), ar.add(1.0, small))


def normal_cdf(a: Any) -> Array:
    return ar.multiply(0.5, ar.elementwise("erfc", ar.divide(a, -math.sqrt(2))))


def gamma(a: Any) -> Array:
    machine().fail_if(ar.anywhere(ar.less_equal(a, 0)), "gamma is supported for positive numbers only")
    known = as_array(a).values  # exact, where it stands for a factorial
    return ar.exp(ar.elementwise("lgamma", a)) if known is None else lift(special.gamma(known))


def digamma(a: Any) -> Array:
    """The digamma function, by ten steps of its recurrence and then its asymptotic series."""
    machine().fail_if(ar.anywhere(ar.less_equal(a, 0)), "digamma is supported for positive numbers only")
    far = ar.add(a, 10.0)
    small = ar.divide(1.0, ar.square(far))
    series = as_array(0.0)
    for coefficient in (1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12):
        series = ar.multiply(ar.add(series, coefficient), small)
    steps = ar.reduce("sum", ar.divide(1.0, ar.add(ar.at(a, (..., None)), range(10))), -1)
    return ar.subtract(ar.subtract(ar.log(far), ar.divide(0.5, far)), ar.add(series, steps))


def isinf(a: Any) -> Array:
    return ar.equal(ar.absolute(a), math.inf)


def _ignoring_nan(pick: Callable[..., Array]) -> Callable[..., Array]:
    return lambda a, b: ar.where(ar.isnan(a), b, ar.where(ar.isnan(b), a, pick(a, b)))


def _sinc(a: Any) -> Array:
    angle = ar.multiply(math.pi, ar.where(ar.equal(a, 0), 1e-20, a))
    return ar.divide(ar.elementwise("sin", angle), angle)


def _xlogy(a: Any, b: Any) -> Array:
    return ar.multiply(a, ar.log(ar.where(ar.logical_and(ar.equal(a, 0), ar.equal(b, b)), 1.0, b)))


def _huber(delta: Any, r: Any) -> Array:
    linear = ar.multiply(delta, ar.subtract(ar.absolute(r), ar.multiply(0.5, delta)))
    inner = ar.where(ar.less_equal(ar.absolute(r), delta), ar.multiply(0.5, ar.square(r)), linear)
    return ar.where(ar.less(delta, 0), math.inf, inner)


def _exact_at_powers(value: Array, a: Any, inverse: Callable[[Array], Array]) -> Array:
    """Rounds a result that should be an integer: log10(1000) must be exactly 3, as floor or int may come next."""
    nearest = ar.elementwise("rint", value)
    return ar.where(ar.equal(inverse(nearest), a), nearest, value)


def _logarithm(base: float) -> Callable[[Any], Array]:
    return lambda a: _exact_at_powers(ar.divide(ar.log(a), math.log(base)), a, partial(ar.power, base))


def _cbrt(a: Any) -> Array:
    root = ar.multiply(ar.sign(a), ar.power(ar.absolute(a), 1 / 3))
    return _exact_at_powers(root, a, lambda integer: ar.power(integer, 3.0))


def _boolean(logical: Callable[..., Array]) -> Callable[..., Array]:
    def apply(*args: Any) -> Array:
        if any(as_array(arg).kind != Kind.BOOL for arg in args):
            raise Refused("the bitwise functions are supported for booleans only")
        return logical(*args)

    return apply


_PRIMITIVE = "negative sign floor rint sqrt exp expm1 log log1p sin cos tan sinh cosh tanh"
_UNARY: dict[str, Callable[..., Array]] = {
    **{name: partial(ar.elementwise, name) for name in _PRIMITIVE.split()},
    **{f"arc{name} a{name}": partial(ar.elementwise, f"arc{name}") for name in "sin cos tan sinh cosh tanh".split()},
    "abs absolute": absolute,
    "fabs": lambda a: ar.absolute(as_float(a)),
    "square": lambda a: ar.square(counted(a)),
    "cbrt": _cbrt,
    "reciprocal": lambda a: ar.cast(ar.divide(1, a), dtype_of(counted(a)).kind),
    "ceil": ar.ceil,
    "trunc fix": ar.trunc,
    "exp2": lambda a: ar.power(2.0, a),
    "log2": _logarithm(2.0),
    "log10": _logarithm(10.0),
    "deg2rad radians": lambda a: ar.multiply(a, math.pi / 180),
    "rad2deg degrees": lambda a: ar.multiply(a, 180 / math.pi),
    "sinc": _sinc,
    "conj conjugate": lambda a: counted(a).copy(),
    "isnan": ar.isnan,
    "isinf": isinf,
    "isposinf": lambda a: ar.equal(a, math.inf),
    "isneginf": lambda a: ar.equal(a, -math.inf),
    "isfinite": ar.isfinite,
    "signbit": signbit,
    "logical_not": ar.logical_not,
    "invert bitwise_not": _boolean(ar.logical_not),
}
_ARITHMETIC = "add subtract multiply floor_divide fmod maximum minimum less less_equal greater greater_equal equal "
_ARITHMETIC += "not_equal logical_and logical_or logical_xor"
_BINARY: dict[str, Callable[..., Array]] = {
    **{name: getattr(ar, name) for name in _ARITHMETIC.split()},
    **{f"bitwise_{name}": _boolean(getattr(ar, f"logical_{name}")) for name in ("and", "or", "xor")},
    "divide true_divide": ar.divide,
    "power pow": ar.power,
    "float_power": lambda a, b: ar.power(as_float(a), b),
    "mod remainder": ar.remainder,
    "arctan2 atan2": partial(ar.elementwise, "arctan2"),
    "hypot": hypot,
    "copysign": copysign,
    "logaddexp": logaddexp,
    "fmax": _ignoring_nan(ar.maximum),
    "fmin": _ignoring_nan(ar.minimum),
    "heaviside": lambda a, b: as_float(ar.where(ar.equal(a, 0), b, ar.maximum(ar.sign(a), 0))),
}
_SPECIAL: dict[str, Callable[..., Array]] = {
    "erf": partial(ar.elementwise, "erf"),
    "erfc": partial(ar.elementwise, "erfc"),
    "gammaln": partial(ar.elementwise, "lgamma"),
    "gamma": gamma,
    "digamma psi": digamma,
    "expit": expit,
    "log_expit": lambda a: ar.negative(logaddexp(0.0, ar.negative(a))),
    "logit": lambda p: ar.log(ar.divide(p, ar.subtract(1.0, p))),
    "softplus": lambda a: logaddexp(0.0, a),
    "ndtr": normal_cdf,
    "exprel": lambda a: ar.where(ar.equal(a, 0), 1.0, ar.divide(ar.elementwise("expm1", a), a)),
}
for _names, _compute in _UNARY.items():
    ufunc(_names, 1, _compute)
for _names, _compute in _BINARY.items():
    ufunc(_names, 2, _compute)
for _names, _compute in _SPECIAL.items():
    ufunc(_names, 1, _compute, "scipy.special")
ufunc("xlogy", 2, _xlogy, "scipy.special")
ufunc("huber", 2, _huber, "scipy.special")
method(Array, "conj conjugate")(lambda a: a)
numpy("real")(lambda val: val.real.copy() if isinstance(val, Eigenvalues) else as_array(settle(val)))
numpy("imag")(lambda val: val.imag.copy() if isinstance(val, Eigenvalues) else as_array(val).rearranged(np.zeros_like))
numpy("real_if_close")(lambda a: asarray(a))


@numpy("where")
def where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return nonzero(condition)
    then, otherwise = branches
    return ar.where(condition, then, otherwise)


@numpy("clip", methods="clip")
def clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Array:
    clipped = as_array(a).copy(Form.NUMPY_SCALAR)
    for bound, limit in ((a_min, ar.maximum), (min, ar.maximum), (a_max, ar.minimum), (max, ar.minimum)):
        clipped = clipped if bound is None else limit(clipped, bound)
    return stored(clipped, out)


@numpy("round around", methods="round")
def round_(a: Any, decimals: Any = 0) -> Array:
    a, digits = as_array(a), as_int(decimals)
    if a.kind <= Kind.INT and digits >= 0:
        return ar.floor(a)
    scale, (there, back) = 10.0 ** abs(digits), (ar.multiply, ar.divide)[:: 1 if digits >= 0 else -1]
    return ar.result(back(ar.elementwise("rint", there(a, scale)), scale).refs, a.kind)


@numpy("nan_to_num")
def nan_to_num(x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None) -> Array:
    x, largest = as_array(x), float(np.finfo(float).max)
    if x.kind <= Kind.INT:
        return x.copy(Form.NUMPY_SCALAR)
    fixed = ar.where(ar.isnan(x), nan, x)
    fixed = ar.where(ar.equal(x, math.inf), largest if posinf is None else posinf, fixed)
    return ar.where(ar.equal(x, -math.inf), -largest if neginf is None else neginf, fixed, Form.NUMPY_SCALAR)


@numpy("isclose")
def isclose(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Array:
    near = ar.less_equal(ar.absolute(ar.subtract(a, b)), ar.add(atol, ar.multiply(rtol, ar.absolute(b))))
    return ar.logical_or(ar.logical_and(near, ar.isfinite(b)), ar.equal(a, b))


@numpy("select")
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Array:
    chosen = as_array(default)
    for condition, choice in reversed(list(zip(iterate(condlist), iterate(choicelist), strict=True))):
        chosen = ar.where(condition, choice, chosen)
    return chosen


@numpy("interp")
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Array:
    knots, levels = list(iterate(as_float(xp))), list(iterate(as_float(fp)))
    if len(knots) != len(levels) or as_array(xp).ndim != 1:
        raise Refused("np.interp needs as many levels as knots")
    rising = ar.less_equal(ar.at(xp, slice(-1)), ar.at(xp, slice(1, None)))
    machine().fail_if(ar.anywhere(ar.logical_not(rising)), "the knots of np.interp do not rise")
    value = ar.where(ar.isnan(x), math.nan, levels[0] if left is None else left)
    for x0, x1, y0, y1 in zip(knots, knots[1:], levels, levels[1:], strict=False):
        slope = ar.divide(ar.subtract(y1, y0), ar.subtract(x1, x0))
        value = ar.where(ar.greater_equal(x, x0), ar.add(ar.multiply(slope, ar.subtract(x, x0)), y0), value)
    value = ar.where(ar.greater_equal(x, knots[-1]), levels[-1], value)
    return ar.where(ar.greater(x, knots[-1]), levels[-1] if right is None else right, value, Form.NUMPY_SCALAR)


@numpy("diff")
def diff(a: Any, n: Any = 1, axis: Any = -1, prepend: Any = None, append: Any = None) -> Array:
    a = asarray(a)
    (axis,), count = ar.axes_of(a, axis), as_int(n)
    if count <= 0:
        raise Refused("the order of np.diff must be 1 or more")
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    parts = [as_array(part) for part in (prepend, a, append) if part is not None]
    a = concatenate(tuple(part if part.ndim else full(edge, part) for part in parts), axis)
    before = (slice(None),) * axis
    for _ in range(count):
        a = ar.subtract(ar.at(a, (*before, slice(1, None))), ar.at(a, (*before, slice(-1))))
    return a


@numpy("gradient")
def gradient(f: Any, spacing: Any = 1.0, /) -> Array:
    f = as_float(f)
    if f.ndim != 1 or f.size < 2 or as_array(spacing).ndim:
        raise Refused("np.gradient is supported for one vector with even spacing")
    ahead, behind = np.minimum(np.arange(f.size) + 1, f.size - 1), np.maximum(np.arange(f.size) - 1, 0)
    return ar.divide(ar.subtract(ar.at(f, ahead), ar.at(f, behind)), ar.multiply(lift(ahead - behind), spacing))
