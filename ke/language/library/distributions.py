"""The parts of scipy.stats that filters use for gates and likelihoods."""

import math
from collections.abc import Callable
from typing import Any

import scipy.special

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language.arrays import Array, Form
from ke.language.convert import as_array, plain
from ke.language.library.decompositions import eigh, symmetric
from ke.language.library.elementwise import normal_cdf, ufunc
from ke.language.library.reductions import mean, total
from ke.language.library.registry import FIELDS, LIBRARY, function, on_constants
from ke.language.machine import machine
from ke.language.objects import Namespace, Native

_LOG_2PI = math.log(2 * math.pi)


def _distribution(name: str, **methods: Callable[..., Array]) -> None:
    if "logpdf" in methods:
        methods["pdf"] = lambda *args, **kwargs: ar.exp(methods["logpdf"](*args, **kwargs))
    table = {method: Native(f"{name}.{method}", compute) for method, compute in methods.items()}
    FIELDS.update(table)
    LIBRARY.update({f"scipy.stats.{name}.{method}": native for method, native in table.items()})

    @function("scipy.stats", name)
    def frozen(*args: Any, **kwargs: Any) -> Namespace:
        def fixed(native: Native) -> Native:
            return Native(native.name, lambda x: native.function(x, *args, **kwargs))

        return Namespace({method: fixed(native) for method, native in table.items()})


def _special(name: str, *args: Any) -> Array:
    """Evaluates a function of scipy.special on constants. This avoids scipy.stats, which takes a second to import."""
    return on_constants(getattr(scipy.special, name), "a quantile function")(*args)


def _shifted_and_scaled(standard: Array, loc: Any, scale: Any) -> Array:
    return ar.where(ar.greater(scale, 0), ar.add(ar.multiply(standard, scale), loc), math.nan, Form.NUMPY_SCALAR)


def _standardized(x: Any, loc: Any, scale: Any) -> Array:
    return ar.where(ar.greater(scale, 0), ar.divide(ar.subtract(x, loc), scale), math.nan, Form.NUMPY_SCALAR)


def _normal_logpdf(x: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    return ar.subtract(ar.multiply(-0.5, ar.add(ar.square(_standardized(x, loc, scale)), _LOG_2PI)), ar.log(scale))


def _student_logpdf(x: Any, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    half, upper = ar.divide(df, 2), ar.divide(ar.add(df, 1), 2)
    peak = ar.subtract(ar.elementwise("lgamma", upper), ar.elementwise("lgamma", half))
    peak = ar.subtract(peak, ar.log(ar.multiply(ar.sqrt(ar.multiply(df, math.pi)), scale)))
    return ar.subtract(
        peak, ar.multiply(upper, ar.elementwise("log1p", ar.divide(ar.square(_standardized(x, loc, scale)), df)))
    )


def _student_cdf(x: Any, df: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
    """Student's t CDF. For values that depend on the data it uses the finite series, which needs an integer df."""
    t = _standardized(x, loc, scale)
    if t.values is not None:
        return _special("stdtr", df, t)
    df = _integer_df(df)
    angle = ar.elementwise("arctan", ar.divide(t, math.sqrt(df)))
    cos = ar.elementwise("cos", angle)
    series, term = as_array(0.0), cos if df % 2 else as_array(1.0)
    for power in range(df % 2, df - 1, 2):
        series = ar.add(series, term)
        term = ar.multiply(term, ar.multiply(ar.square(cos), (power + 1) / (power + 2)))
    series = ar.multiply(ar.elementwise("sin", angle), series)
    return ar.add(0.5, ar.divide(ar.add(angle, series), math.pi) if df % 2 else ar.divide(series, 2))


def _integer_df(df: Any) -> int:
    df = plain(df, "the degrees of freedom")
    if not 0 < df <= 200 or df % 1:
        raise Refused("the degrees of freedom must be a whole number from 1 to 200")
    return int(df)


def upper_gamma(a: Any, x: Any) -> Array:
    """The regularised upper incomplete gamma function, in the closed form that it has when 2a is an integer."""
    a = _integer_df(ar.multiply(a, 2)) / 2
    x = ar.minimum(x, 1e4)  # far past underflow, and it keeps inf out
    tail = ar.elementwise("erfc", ar.sqrt(x)) if a % 1 else ar.exp(ar.negative(ar.where(ar.less(x, 0), math.nan, x)))
    for i in range(math.ceil(a) - 1):
        k = i + (a % 1 or 1.0)
        tail = ar.add(tail, ar.exp(ar.subtract(ar.subtract(ar.multiply(k, ar.log(x)), x), math.lgamma(k + 1))))
    return tail


def _chi2_sf(x: Any, df: Any) -> Array:
    return upper_gamma(ar.divide(df, 2), ar.divide(ar.maximum(x, 0.0), 2))


def _chi2_logpdf(x: Any, df: Any) -> Array:
    half = ar.divide(df, 2)
    shape = ar.where(ar.equal(half, 1), 0.0, ar.multiply(ar.subtract(half, 1), ar.log(x)))
    scale = ar.add(ar.multiply(half, math.log(2)), ar.elementwise("lgamma", half))
    return ar.where(
        ar.less(x, 0), -math.inf, ar.subtract(ar.subtract(shape, ar.divide(x, 2)), scale), Form.NUMPY_SCALAR
    )


def _multivariate_normal_logpdf(x: Any, mean: Any = None, cov: Any = None, allow_singular: Any = False) -> Array:
    values, vectors = eigh(symmetric(cov, True))
    if as_array(x).shape[-1:] != values.shape or as_array(x).ndim > 2:
        raise Refused("the point and the covariance of a multivariate normal must have one size")
    # SciPy treats a covariance as singular from this ratio on.
    singular = ar.less_equal(values, ar.multiply(1e6 * 2.0**-52, ar.reduce("max", ar.absolute(values))))
    machine().fail_if(ar.anywhere(singular), "the covariance of a multivariate normal is singular")
    distance = total(ar.divide(ar.square(ar.matmul(x if mean is None else ar.subtract(x, mean), vectors)), values), -1)
    logpdf = ar.multiply(-0.5, ar.add(ar.add(distance, total(ar.log(values))), values.size * _LOG_2PI))
    return logpdf.rearranged(lambda refs: refs.squeeze())


_distribution(
    "norm",
    logpdf=_normal_logpdf,
    cdf=lambda x, loc=0.0, scale=1.0: normal_cdf(_standardized(x, loc, scale)),
    sf=lambda x, loc=0.0, scale=1.0: normal_cdf(ar.negative(_standardized(x, loc, scale))),
    ppf=lambda q, loc=0.0, scale=1.0: _shifted_and_scaled(_special("ndtri", q), loc, scale),
    isf=lambda q, loc=0.0, scale=1.0: _shifted_and_scaled(ar.negative(_special("ndtri", q)), loc, scale),
)
_distribution(
    "chi2",
    logpdf=_chi2_logpdf,
    cdf=lambda x, df: ar.subtract(1.0, _chi2_sf(x, df)),
    sf=_chi2_sf,
    ppf=lambda q, df: ar.multiply(2.0, _special("gammaincinv", ar.divide(df, 2), q)),
    isf=lambda q, df: _special("chdtri", df, q),
)
_distribution(
    "t",
    logpdf=_student_logpdf,
    cdf=_student_cdf,
    sf=lambda x, df, loc=0.0, scale=1.0: _student_cdf(ar.negative(x), df, ar.negative(loc), scale),
    ppf=lambda q, df, loc=0.0, scale=1.0: _shifted_and_scaled(_special("stdtrit", df, q), loc, scale),
    isf=lambda q, df, loc=0.0, scale=1.0: _shifted_and_scaled(ar.negative(_special("stdtrit", df, q)), loc, scale),
)
_distribution("f", ppf=lambda q, dfn, dfd: _special("fdtri", dfn, dfd, q))
_distribution("multivariate_normal", logpdf=_multivariate_normal_logpdf)
ufunc("gammaincc", 2, upper_gamma, "scipy.special")
ufunc("gammainc", 2, lambda a, x: ar.subtract(1.0, upper_gamma(a, x)), "scipy.special")
ufunc("chdtrc", 2, lambda df, x: upper_gamma(ar.divide(df, 2), ar.divide(x, 2)), "scipy.special")
for _name in ("ndtri", "erfinv", "chdtri", "gammaincinv"):
    function("scipy.special", _name)(on_constants(getattr(scipy.special, _name), _name))


@function("scipy.stats", "entropy")
def entropy(pk: Any, *, base: Any = math.e) -> Array:
    shares = ar.divide(pk, total(pk, 0, keepdims=True))
    terms = ar.where(ar.equal(shares, 0), 0.0, ar.multiply(shares, ar.log(shares)))
    terms = ar.where(ar.less(shares, 0), math.inf, terms)
    return ar.divide(total(terms, 0), ar.negative(ar.log(base)))


function("scipy.stats", "gmean")(lambda a, axis=0: ar.exp(mean(ar.log(a), axis)))
function("scipy.stats", "hmean")(lambda a, axis=0: ar.divide(1.0, mean(ar.divide(1.0, ar.square(ar.sqrt(a))), axis)))
