"""Cholesky, eigenvalue, singular value and QR decompositions, and the matrix functions built on them."""

from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Kind
from ke.language.convert import as_array, plain
from ke.language.graph import Shape
from ke.language.library.registry import FIELDS, define, function
from ke.language.machine import machine
from ke.language.objects import Eigenvalues, record_type

LinAlgError = np.linalg.LinAlgError
define("numpy.linalg", "LinAlgError", LinAlgError)
define("scipy.linalg", "LinAlgError", LinAlgError)


def result_type(fields: str) -> type:
    FIELDS.update(fields.split())
    return record_type("result", fields.split())


_Eigen, _SVD, _QR = result_type("eigenvalues eigenvectors"), result_type("U S Vh"), result_type("Q R")


def matrix(a: Any, square: bool = True) -> Array:
    a = ar.cast(a, Kind.FLOAT)
    if a.ndim < 2 or a.size == 0 or (square and a.shape[-1] != a.shape[-2]):
        raise Refused(f"expected a {'square ' * square}matrix, not shape {a.shape}")
    return a


def factor(op: str, operands: list[Array], shapes: list[Shape], option: Any = None) -> list[Array]:
    """Adds a matrix operation to the graph. `shapes` are its results' for one matrix; a stack gives stacks."""
    stack = operands[0].shape[:-2]
    for shape in shapes:
        limits.check_size(stack + shape)
    results = machine().graph.factor(op, [a.refs for a in operands], [stack + shape for shape in shapes], option)
    return [ar.result(refs, Kind.FLOAT) for refs in results]


def finite(a: Array) -> Array:
    """Fails the filter on inf or NaN, because LAPACK builds differ in how they treat them."""
    machine().fail_if(ar.anywhere(ar.logical_not(ar.isfinite(a))), "a matrix to decompose is not finite")
    return a


def scipy_checked(*arrays: Any, check_finite: Any) -> None:
    for a in arrays if plain(check_finite) else ():
        machine().raise_if(ar.anywhere(ar.logical_not(ar.isfinite(a))), ValueError, "an array has inf or NaN")


def symmetric(a: Any, lower: Any) -> Array:
    """The symmetric matrix that LAPACK sees when it reads one triangle."""
    a = matrix(a)
    triangle = np.tri(a.shape[-1], dtype=bool)
    return a.rearranged(lambda refs: np.where(triangle if plain(lower) else triangle.T, refs, refs.swapaxes(-1, -2)))


@function("numpy.linalg", "cholesky")
def cholesky(a: Any, *, upper: Any = False) -> Array:
    a = finite(symmetric(a, not plain(upper)))
    L, failed = factor("cholesky", [a], [a.shape[-2:], ()])
    machine().raise_if(ar.anywhere(failed), LinAlgError, "a matrix is not positive definite")
    L = L.rearranged(np.tril)
    return ar.transposed(L) if plain(upper) else L


@function("scipy.linalg", "cholesky")
def scipy_cholesky(a: Any, lower: Any = False, *, check_finite: Any = True) -> Array:
    scipy_checked(a, check_finite=check_finite)
    return cholesky(a, upper=not plain(lower))


@function("scipy.linalg", "cho_factor")
def cho_factor(a: Any, lower: Any = False, *, check_finite: Any = True) -> tuple:
    triangle = np.tri(matrix(a).shape[-1], dtype=bool)
    half = scipy_cholesky(a, lower, check_finite=check_finite)
    # SciPy promises nothing about the other triangle, so a filter that reads it fails.
    return ar.where(Array.constant(triangle if plain(lower) else triangle.T), half, np.nan), plain(lower)


@function("numpy.linalg", "eigh")
def eigh(a: Any, UPLO: Any = "L") -> tuple:
    a = finite(symmetric(a, {"L": True, "U": False}[plain(UPLO).upper()]))
    return _Eigen(factor("eigh", [a], [a.shape[-1:], a.shape[-2:]]))


function("numpy.linalg", "eigvalsh")(lambda a, UPLO="L": eigh(a, UPLO)[0])


@function("scipy.linalg", "eigh")
def scipy_eigh(a: Any, b: Any = None, *, lower: Any = True, eigvals_only: Any = False, check_finite: Any = True) -> Any:
    scipy_checked(a, *[b] * (b is not None), check_finite=check_finite)
    a = symmetric(a, lower)
    if b is None:
        values, vectors = eigh(a)
    else:
        whiten = inverse_of_lower(cholesky(symmetric(b, lower)))
        values, vectors = eigh(ar.matmul(ar.matmul(whiten, a), ar.transposed(whiten)))
        vectors = ar.matmul(ar.transposed(whiten), vectors).copy()
    return values if plain(eigvals_only) else (values, vectors)


function("scipy.linalg", "eigvalsh")(lambda a, b=None, **options: scipy_eigh(a, b, eigvals_only=True, **options))


def inverse_of_lower(L: Array) -> Array:
    identity = Array.constant(np.broadcast_to(np.eye(L.shape[-1]), L.shape))
    return factor("solve", [L, identity], [L.shape[-2:], ()])[0]


@function("numpy.linalg", "eig")
def eig(a: Any) -> tuple:
    values, vectors = _eig(a)
    return _Eigen((as_array(values), vectors))


def _eig(a: Any) -> tuple[Eigenvalues, Array]:
    a = finite(matrix(a))
    real, imag, vectors = factor("eig", [a], [a.shape[-1:], a.shape[-1:], a.shape[-2:]])
    return Eigenvalues(real, imag), vectors


function("numpy.linalg", "eigvals")(lambda a: _eig(a)[0])


@function("numpy.linalg", "svd")
def svd(a: Any, full_matrices: Any = True, compute_uv: Any = True) -> Any:
    a = finite(matrix(a, square=False))
    rows, columns = a.shape[-2:]
    k, full = min(rows, columns), bool(plain(full_matrices) and plain(compute_uv)) and rows != columns
    shapes: list[Shape] = [(rows, rows if full else k), (k,), (columns if full else k, columns)]
    parts = factor("svd", [a], shapes, full)
    return _SVD(parts) if plain(compute_uv) else parts[1]


@function("scipy.linalg", "svd")
def scipy_svd(a: Any, full_matrices: Any = True, compute_uv: Any = True, *, check_finite: Any = True) -> Any:
    scipy_checked(a, check_finite=check_finite)
    return svd(a, full_matrices, compute_uv)


def svdvals(a: Any) -> Array:
    return svd(a, compute_uv=False)


@function("numpy.linalg", "qr")
def qr(a: Any, mode: Any = "reduced") -> Any:
    a = finite(matrix(a, square=False))
    rows, columns = a.shape[-2:]
    complete = {"reduced": False, "r": False, "complete": True}[plain(mode)]
    k = rows if complete else min(rows, columns)
    Q, R = factor("qr", [a], [(rows, k), (k, columns)], complete)
    R = R.rearranged(np.triu)
    return R if plain(mode) == "r" else _QR((Q, R))


@function("scipy.linalg", "qr")
def scipy_qr(a: Any, *, mode: Any = "full") -> tuple:
    Q, R = qr(a, {"full": "complete", "r": "complete", "economic": "reduced"}[plain(mode)])
    return (R,) if plain(mode) == "r" else (Q, R)


def _spectral(a: Any, name: str, apply: Any) -> Array:
    a = matrix(a)
    skew = ar.reduce("max", ar.absolute(ar.subtract(a, ar.transposed(a))))
    asymmetric = ar.greater(skew, ar.multiply(1e-9, ar.reduce("max", ar.absolute(a))))
    machine().fail_if(ar.anywhere(asymmetric), f"{name} is supported for symmetric matrices only")
    values, vectors = eigh(ar.multiply(0.5, ar.add(a, ar.transposed(a))))
    machine().fail_if(ar.anywhere(ar.less(values, 0)), f"{name} of this matrix is complex")
    scaled = ar.multiply(vectors, ar.at(apply(values), (..., None, slice(None))))
    return ar.matmul(scaled, ar.transposed(vectors)).copy()


function("scipy.linalg", "sqrtm")(lambda A: _spectral(A, "sqrtm", ar.sqrt))
function("scipy.linalg", "logm")(lambda A: _spectral(A, "logm", ar.log))
function("scipy.linalg", "fractional_matrix_power")(
    lambda A, t: _spectral(A, "a fractional power", lambda values: ar.power(values, t))
)


@function("scipy.linalg", "expm")
def expm(A: Any) -> Array:
    A = finite(matrix(A))
    return factor("expm", [A], [A.shape[-2:]])[0]


for _module in ("numpy.linalg", "scipy.linalg"):
    function(_module, "svdvals")(svdvals)
