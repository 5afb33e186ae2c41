"""Linear solves, inverses, determinants and norms."""

import math
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.convert import as_array, as_int, iterate, plain
from ke.language.library.creation import asarray
from ke.language.library.decompositions import (
    LinAlgError,
    factor,
    finite,
    matrix,
    result_type,
    scipy_checked,
    scipy_cholesky,
    svdvals,
    symmetric,
)
from ke.language.library.products import kron, multi_dot
from ke.language.library.reductions import count_nonzero, total
from ke.language.library.registry import function
from ke.language.library.shapes import flatten
from ke.language.machine import machine
from ke.language.objects import Namespace, Unusable

EPS = float(np.finfo(float).eps)
_DOUBLINGS = 16
_SignedLog = result_type("sign logabsdet")


@function("numpy.linalg", "solve")
def solve(a: Any, b: Any) -> Array:
    a, b = matrix(a), ar.cast(b, Kind.FLOAT)
    columns = ar.at(b, (slice(None), None)) if b.ndim == 1 else b
    if b.ndim == 0 or columns.shape[-2] != a.shape[-1]:
        raise Refused(f"cannot solve a system of shape {a.shape} for shape {b.shape}")
    stack = np.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
    limits.check_size(stack + a.shape[-2:])
    operands = [side.rearranged(lambda refs: np.broadcast_to(refs, stack + refs.shape[-2:])) for side in (a, columns)]
    solution, singular = factor("solve", operands, [columns.shape[-2:], ()])
    machine().raise_if(ar.anywhere(singular), LinAlgError, "a matrix is singular")
    return ar.at(solution, (..., 0)) if b.ndim == 1 else solution


@function("numpy.linalg", "inv")
def inv(a: Any) -> Array:
    return solve(a, Array.constant(np.eye(matrix(a).shape[-1])))


@function("numpy.linalg", "det")
def det(a: Any) -> Array:
    return factor("det", [matrix(a)], [()])[0]


@function("numpy.linalg", "slogdet")
def slogdet(a: Any) -> tuple:
    """Rows are scaled first, since this function is for determinants that leave the range of a float."""
    largest = ar.reduce("max", ar.absolute(matrix(a)), -1, keepdims=True)
    # By powers of two, so that a singular matrix stays exactly singular.
    scales = ar.power(2.0, ar.floor(ar.divide(ar.log(ar.where(largest, largest, 1.0)), math.log(2))))
    value = det(ar.divide(finite(matrix(a)), scales))
    return _SignedLog((ar.sign(value), ar.add(ar.log(ar.absolute(value)), total(ar.log(scales), (-2, -1)))))


@function("numpy.linalg", "pinv")
def pinv(a: Any, rcond: Any = None, hermitian: Any = False, *, rtol: Any = 1e-15) -> Array:
    a = finite(symmetric(a, True) if plain(hermitian) else matrix(a, square=False))
    cutoff = as_array(rtol if rcond is None else rcond).rearranged(lambda refs: np.broadcast_to(refs, a.shape[:-2]))
    return factor("pinv", [a, cutoff], [a.shape[:-3:-1]])[0]


def _default_cutoff(a: Any) -> float:
    return EPS * max(matrix(a, square=False).shape[-2:])


@function("numpy.linalg", "lstsq")
def lstsq(a: Any, b: Any, rcond: Any = None) -> tuple:
    if as_array(a).ndim != 2:
        raise Refused("lstsq needs one matrix")
    cutoff = _default_cutoff(a) if rcond is None else ar.where(ar.less(rcond, 0), EPS / 2, rcond)
    values = svdvals(a)
    rank = count_nonzero(ar.greater(values, ar.multiply(cutoff, ar.at(values, 0))))
    return (
        ar.matmul(pinv(a, cutoff), b).copy(),
        Unusable("the residuals of lstsq, whose shape depends on the data"),
        rank,
        values,
    )


@function("numpy.linalg", "matrix_rank")
def matrix_rank(A: Any, tol: Any = None) -> Array:
    values = svdvals(A)
    tol = ar.multiply(_default_cutoff(A), ar.at(values, (..., slice(1)))) if tol is None else tol
    return count_nonzero(ar.greater(values, tol), -1)


@function("numpy.linalg", "matrix_power")
def matrix_power(a: Any, n: Any) -> Array:
    n, base = as_int(n, "the power"), as_array(a)
    if n == 1:
        return asarray(a)
    base = inv(base) if n < 0 else base
    power = ar.cast(Array.constant(np.broadcast_to(np.eye(matrix(a).shape[-1]), base.shape)), base.kind)
    for i in range(abs(n)):
        power = ar.matmul(power, base) if i else base
    return power


@function("numpy.linalg", "norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: Any = False) -> Array:
    x = ar.cast(x, Kind.FLOAT)
    axes = ar.axes_of(x, axis)
    computed = isinstance(ord, Array) and ord.values is None and len(axes) == 1
    order = ord if computed else plain(ord, "the order of a norm")
    if order is None or (order, len(axes)) in ((2, 1), ("fro", 2)):
        return ar.sqrt(total(ar.square(x), axis, keepdims=keepdims))
    sizes = ar.absolute(x)
    if len(axes) == 1:
        if isinstance(order, Array):
            usual = ar.logical_and(ar.not_equal(order, 0), ar.isfinite(order))
            machine().fail_if(ar.anywhere(ar.logical_not(usual)), "the order of a norm is 0 or not finite")
        if order in (math.inf, -math.inf):
            return ar.reduce("max" if order == math.inf else "min", sizes, axis, keepdims)
        if order in (0, 1):
            return total(sizes if order else ar.cast(ar.not_equal(x, 0), Kind.FLOAT), axis, keepdims=keepdims)
        return ar.power(total(ar.power(sizes, order), axis, keepdims=keepdims), ar.divide(1.0, order))
    if len(axes) != 2 or order not in ("nuc", 1, -1, 2, -2, math.inf, -math.inf):
        raise Refused(f"no norm of order {order!r} for shape {x.shape}")
    x = x.rearranged(lambda refs: np.moveaxis(refs, axes, (-2, -1)))
    parts = svdvals(x) if order in ("nuc", 2, -2) else total(ar.absolute(x), -2 if order in (1, -1) else -1)
    value = ar.reduce("sum" if order == "nuc" else "max" if order in (1, 2, math.inf) else "min", parts, -1)
    return value.rearranged(lambda refs: np.expand_dims(refs, axes if plain(keepdims) else ()))


@function("numpy.linalg", "vector_norm")
def vector_norm(x: Any, /, *, axis: Any = None, ord: Any = 2) -> Array:
    return norm(flatten(x), ord) if axis is None else norm(x, ord, as_int(axis))


function("numpy.linalg", "matrix_norm")(lambda x, /, *, ord="fro": norm(x, ord, (-2, -1)))


@function("numpy.linalg", "cond")
def cond(x: Any, p: Any = None) -> Array:
    if plain(p) in (None, 2):
        values = svdvals(x)
        ratio = ar.divide(ar.at(values, (..., 0)), ar.at(values, (..., -1)))
        return ar.where(ar.isnan(ratio), math.inf, ratio, Form.NUMPY_SCALAR)
    x = finite(matrix(x))
    inverse, singular = factor(
        "solve", [x, Array.constant(np.broadcast_to(np.eye(x.shape[-1]), x.shape))], [x.shape[-2:], ()]
    )
    return ar.where(
        singular, math.inf, ar.multiply(norm(x, p, (-2, -1)), norm(inverse, p, (-2, -1))), Form.NUMPY_SCALAR
    )


@function("scipy.linalg", "solve")
def scipy_solve(a: Any, b: Any, lower: Any = False, *, check_finite: Any = True, assume_a: Any = None) -> Array:
    scipy_checked(a, b, check_finite=check_finite)
    structure = plain(assume_a)
    if structure in ("pos", "positive definite"):
        return cho_solve((scipy_cholesky(a, lower, check_finite=False), lower), b, check_finite=False)
    if structure in ("sym", "symmetric", "her", "hermitian"):
        return solve(symmetric(a, lower), b)
    if structure not in (None, "gen", "general"):
        raise Refused(f"assume_a={structure!r} is not supported")
    return solve(a, b)


@function("scipy.linalg", "solve_triangular")
def solve_triangular(
    a: Any, b: Any, trans: Any = 0, lower: Any = False, unit_diagonal: Any = False, *, check_finite: Any = True
) -> Array:
    scipy_checked(a, b, check_finite=check_finite)
    a = matrix(a).rearranged(np.tril if plain(lower) else np.triu)
    a = ar.where(Array.constant(np.eye(a.shape[-1]) * bool(plain(unit_diagonal))), 1.0, a)
    machine().raise_if(ar.anywhere(ar.equal(a.rearranged(np.diag), 0)), LinAlgError, "a matrix is singular")
    return solve(a if {0: True, "N": True, 1: False, "T": False}[plain(trans)] else ar.transposed(a), b)


@function("scipy.linalg", "cho_solve")
def cho_solve(c_and_lower: Any, b: Any, *, check_finite: Any = True) -> Array:
    c, lower = iterate(c_and_lower)
    L = (matrix(c) if plain(lower) else ar.transposed(matrix(c))).rearranged(np.tril)
    scipy_checked(L, b, check_finite=check_finite)
    return solve(ar.transposed(L), solve(L, b))


@function("scipy.linalg", "lu_factor")
def lu_factor(a: Any, *, check_finite: Any = True) -> Namespace:
    scipy_checked(a, check_finite=check_finite)
    return Namespace({"matrix to solve with": matrix(a).copy()})


@function("scipy.linalg", "lu_solve")
def lu_solve(lu_and_piv: Any, b: Any, trans: Any = 0) -> Array:
    a = settle(lu_and_piv).attributes["matrix to solve with"]
    machine().fail_if(ar.anywhere(ar.equal(det(a), 0)), "a matrix is singular")
    return scipy_solve(ar.transposed(a) if plain(trans) else a, b)


@function("scipy.linalg", "solve_discrete_lyapunov")
def solve_discrete_lyapunov(a: Any, q: Any) -> Array:
    operator = kron(matrix(a), a)
    flat = scipy_solve(ar.subtract(Array.constant(np.eye(operator.shape[0])), operator), flatten(q))
    return flat.rearranged(lambda refs: refs.reshape(as_array(q).shape))


@function("scipy.linalg", "solve_discrete_are")
def solve_discrete_are(a: Any, b: Any, q: Any, r: Any) -> Array:
    """Solves the Riccati equation by doubling: round k equals 2**k steps of the recursion."""
    scipy_checked(a, b, q, r, check_finite=True)
    A, b, X = matrix(a), matrix(b, square=False), matrix(q)
    G = ar.matmul(b, solve(r, ar.transposed(b)))
    for _ in range(_DOUBLINGS):
        inverse = inv(ar.add(Array.constant(np.eye(A.shape[0])), ar.matmul(G, X)))
        ahead = ar.matmul(A, inverse)
        X = ar.add(X, multi_dot((ar.transposed(A), X, inverse, A)))
        A, G = ar.matmul(ahead, A), ar.add(G, multi_dot((ahead, G, ar.transposed(A))))
    settled = ar.less(ar.reduce("max", ar.absolute(A)), 1e-8)
    skew = [ar.greater(norm(ar.subtract(M, ar.transposed(M)), 1), ar.multiply(100 * EPS, norm(M, 1))) for M in (q, r)]
    machine().fail_if(ar.anywhere(ar.logical_or(*skew)), "a covariance of the Riccati equation is not symmetric")
    machine().fail_if(ar.anywhere(ar.logical_not(settled)), "the Riccati equation does not converge")
    return ar.multiply(0.5, ar.add(X, ar.transposed(X))).copy()


def _with_scipy_check(name: str, compute: Any) -> None:
    @function("scipy.linalg", name)
    def checked(a: Any, *args: Any, check_finite: Any = True, **kwargs: Any) -> Any:
        scipy_checked(a, check_finite=check_finite)
        return compute(a, *args, **kwargs)


def _scipy_pinv(a: Any, *, rtol: Any = None) -> Array:
    return pinv(a, _default_cutoff(a) if rtol is None else rtol)


_with_scipy_check("inv", inv)
_with_scipy_check("det", det)
_with_scipy_check("norm", norm)
_with_scipy_check("pinv", _scipy_pinv)
_with_scipy_check("pinvh", lambda a, *, rtol=None: _scipy_pinv(symmetric(a, True), rtol=rtol))
_with_scipy_check("lstsq", lambda a, b, cond=None: lstsq(a, b, EPS if cond is None else cond))


@function("scipy.linalg", "solve_sylvester")
def solve_sylvester(a: Any, b: Any, q: Any) -> Array:
    rows, columns = (Array.constant(np.eye(matrix(side).shape[0])) for side in (a, b))
    operator = ar.add(kron(a, columns), kron(rows, ar.transposed(b)))
    return scipy_solve(operator, flatten(q)).rearranged(lambda refs: refs.reshape(rows.shape[0], columns.shape[0]))


@function("scipy.spatial.distance", "cdist")
def cdist(XA: Any, XB: Any, metric: Any = "euclidean") -> Array:
    gaps = ar.subtract(ar.at(matrix(XA, square=False), (slice(None), None)), matrix(XB, square=False))
    if plain(metric) == "sqeuclidean":
        return total(ar.square(gaps), -1)
    return norm(gaps, {"euclidean": 2, "cityblock": 1, "chebyshev": math.inf}[plain(metric)], -1)


@function("scipy.spatial.distance", "mahalanobis")
def mahalanobis(u: Any, v: Any, VI: Any) -> Array:
    return ar.sqrt(ar.matmul(ar.matmul(ar.subtract(u, v), VI), ar.subtract(u, v)))
