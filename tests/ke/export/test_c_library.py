"""The C export's matrix functions against NumPy's LAPACK, signs and order included."""

import ctypes
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.special

import ke.export.c
from tests.ke.export.compiled import build, needs_compiler

pytestmark = needs_compiler
SIDES = [1, 2, 3, 4, 6, 9, 25]
START = """#include <math.h>
#include <string.h>
#define KE_WORK 1600
#define KE_SIDE 40
#define KE_ROUNDING 1.1102230246251565e-16
"""


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    files = sorted(Path(ke.export.c.__file__).parent.glob("library/*.h"))
    code = START + re.sub("static inline ", "", "\n".join(file.read_text() for file in files))
    return ctypes.CDLL(str(build(tmp_path_factory.mktemp("library"), code, ["-shared", "-fPIC"])))


def call(function, shapes, *arguments):
    results = [np.empty(shape) for shape in shapes]
    given = [a if isinstance(a, int) else np.ascontiguousarray(a).ctypes for a in (*results, *arguments)]
    function(*given)
    return results


def matrices(rows, columns):
    """Ordinary ones, and ones whose columns differ in scale."""
    rng = np.random.default_rng([rows, columns])
    return [rng.normal(size=(rows, columns)) * 10 ** rng.uniform(-spread, spread, columns) for spread in [0, 1] * 10]


def awkward(n):
    """Their vectors are not unique, so only the product can be compared."""
    rng, u = np.random.default_rng(n), np.arange(1.0, n + 1)
    blocks = np.kron(rng.normal(size=(n, n)), np.eye(2))[:n, :n]
    plain = [np.zeros((n, n)), np.eye(n), np.ones((n, n)), np.outer(u, u), np.diag(u[::-1]), np.eye(n, k=1), blocks]
    return [*plain, np.roll(np.eye(n), 1, 0), np.triu(blocks), 1e-120 * blocks, 1e120 * blocks]


def assert_same(actual, expected, tolerance=1e-9):
    for a, b in zip(actual, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize("n", SIDES)
def test_eigh(library, n):
    for a in matrices(n, n):
        assert_same(call(library.ke_eigh, [n, (n, n)], a + a.T, n), np.linalg.eigh(a + a.T))


@pytest.mark.parametrize("shape", [(n, n) for n in SIDES] + [(4, 3), (3, 4), (6, 2), (2, 6), (5, 3), (1, 3), (3, 1)])
def test_svd_qr_and_pinv(library, shape):
    for a in matrices(*shape):
        for full in (False, True):
            expected = np.linalg.svd(a, full)
            kept = max(shape) if full else min(shape)
            assert_same(call(library.ke_svd, [part.shape for part in expected], a, *shape, kept), expected)
            Q, R = np.linalg.qr(a, "complete" if full else "reduced")
            assert_same(call(library.ke_qr, [Q.shape, R.shape], a, *shape, len(R)), (Q, R))
        for cutoff in (1e-15, 0.3):
            assert_same(call(library.ke_pinv, [shape[::-1]], a, np.array(cutoff), *shape), [np.linalg.pinv(a, cutoff)])


@pytest.mark.parametrize("n", SIDES[:-1])
def test_eig(library, n):
    for a, b in zip(matrices(n, n), matrices(n, n + 1), strict=True):
        real, imaginary, _ = call(library.ke_eig, [n, n, (n, n)], a, n)
        # Past side 2, the order of the values follows rounding, and so the processor.
        assert_same([np.sort_complex(real + 1j * imaginary)], [np.sort_complex(np.linalg.eigvals(a))])
        product = (a + a.T) @ (b @ b.T)  # its eigenvalues are real
        real, _, vectors = call(library.ke_eig, [n, n, (n, n)], product, n)
        values, expected = np.linalg.eig(product)
        ours, theirs = real.argsort(), values.argsort()
        assert_same([real[ours], np.abs(vectors[:, ours])], [values[theirs], np.abs(expected[:, theirs])], 1e-7)
        assert n > 2 or (np.allclose(real, values) and np.allclose(vectors, expected))


@pytest.mark.parametrize("n", [1, 2, 3, 6, 40])
def test_awkward_and_large_matrices(library, n):
    for a in awkward(n):
        values, V = call(library.ke_eigh, [n, (n, n)], a + a.T, n)
        assert_same([V * values @ V.T, V @ V.T, values], [a + a.T, np.eye(n), np.linalg.eigvalsh(a + a.T)], 1e-12)
        U, values, Vt = call(library.ke_svd, [(n, n), n, (n, n)], a, n, n, n)
        assert_same([U * values @ Vt, U @ U.T, values], [a, np.eye(n), np.linalg.svdvals(a)], 1e-12)
        real, imaginary, V = call(library.ke_eig, [n, n, (n, n)], a, n)
        sizes = np.sort(np.abs(np.linalg.eigvals(a)))
        np.testing.assert_allclose(np.sort(np.hypot(real, imaginary)), sizes, rtol=0, atol=1e-11 * np.abs(a).max())
        if not imaginary.any():
            np.testing.assert_allclose(a @ V, V * real, rtol=0, atol=1e-11 * np.abs(a).max())


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e308])
def test_a_branch_not_taken_cannot_hang(library, value):
    a = np.where(np.random.default_rng(0).random((4, 4)) < 0.6, value, 1.0)
    assert len(call(library.ke_eigh, [4, (4, 4)], a, 4) + call(library.ke_eig, [4, 4, (4, 4)], a, 4)) == 5
    assert len(call(library.ke_svd, [(4, 4), 4, (4, 4)], a, 4, 4, 4) + call(library.ke_expm, [(4, 4)], a, 4)) == 4


def test_expm_and_lgamma(library):
    for a in matrices(4, 4):
        assert_same(call(library.ke_expm, [(4, 4)], a, 4), [scipy.linalg.expm(a)], 1e-12)
    library.ke_lgamma.restype, library.ke_lgamma.argtypes = ctypes.c_double, [ctypes.c_double]
    points = [1e-200, 0.5, 1, 2, 7.3, 99.9, 100, 1e5, 1e300, np.inf, np.nan, 0, -3, -2.5, -98.7, -250.25]
    np.testing.assert_allclose(list(map(library.ke_lgamma, points)), scipy.special.gammaln(points), rtol=1e-14)
