"""The graph's operations that NumPy lacks, or has in a form that raises or is slow. An export gets those it uses."""

import math

import numpy as np


def small_inverse(a: np.ndarray) -> np.ndarray | None:
    """By its formula, if a is small and far from singular. A call of LAPACK takes several times as long."""
    if a.shape == (2, 2):
        (p, q), (r, s) = a.tolist()
        determinant = p * s - q * r
        if 1e-200 + 1e-3 * abs(p * s) < abs(determinant) < 1e200:
            return np.array([[s / determinant, -q / determinant], [-r / determinant, p / determinant]])
    return 1 / a if a.shape == (1, 1) and abs(a.item()) > 1e-200 else None


def try_solve(a: np.ndarray, b: np.ndarray | None = None) -> tuple:
    """The solution, or without b the inverse, and whether the matrix is singular."""
    if (inverse := small_inverse(a)) is not None:
        return inverse if b is None else inverse.dot(b), np.False_
    if a.ndim > 2:
        return tuple(map(np.array, zip(*map(try_solve, a, [None] * len(a) if b is None else b), strict=True)))
    try:
        return np.linalg.inv(a) if b is None else np.linalg.solve(a, b), np.False_
    except np.linalg.LinAlgError:
        return np.full(a.shape if b is None else b.shape, np.nan), np.True_


def try_cholesky(a: np.ndarray) -> tuple:
    """The lower factor, and whether the matrix is not positive definite."""
    if a.ndim > 2:
        return tuple(map(np.array, zip(*map(try_cholesky, a), strict=True)))
    try:
        return np.linalg.cholesky(a), np.False_
    except np.linalg.LinAlgError:
        return np.full(a.shape, np.nan), np.True_


def tame(a: np.ndarray) -> np.ndarray:
    """A branch that is not taken may hold inf or NaN, which must not stop a decomposition."""
    return np.where(np.isfinite(a), a, 0.0)


def real_eig(a: np.ndarray) -> tuple:
    values, vectors = np.linalg.eig(a)
    return values.real, values.imag, vectors.real


def expm(a: np.ndarray) -> np.ndarray:
    """The Taylor series of a / 2**k, squared k times."""
    if a.ndim > 2:
        return np.array([expm(matrix) for matrix in a])
    halvings, total = max(math.frexp(np.linalg.norm(a, np.inf))[1], 0), np.eye(len(a))
    for k in range(18, 0, -1):
        total = np.eye(len(a)) + np.ldexp(a, -halvings) @ total / k
    for _ in range(halvings):
        total = total @ total
    return total


def erf(a: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erf)(a)


def erfc(a: np.ndarray) -> np.ndarray:
    return np.vectorize(math.erfc)(a)


def lgamma(a: np.ndarray) -> np.ndarray:
    infinite = ((a <= 0) & (a == np.floor(a))) | (a > 1e305)
    return np.where(infinite, np.inf, np.vectorize(math.lgamma)(np.where(infinite, 1.0, a)))
