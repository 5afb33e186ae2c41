"""Polynomials and quadrature rules."""

from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language.arrays import Array, Kind
from ke.language.convert import as_array, as_int, iterate, lift, plain
from ke.language.library.creation import as_shape
from ke.language.library.linalg import EPS, norm, pinv
from ke.language.library.registry import function, numpy
from ke.language.machine import machine

_COLUMN = (slice(None), None)


@numpy("polyval")
def polyval(p: Any, x: Any) -> Array:
    value = as_array(x).rearranged(np.zeros_like)
    for coefficient in iterate(as_array(p)):
        value = ar.add(ar.multiply(value, x), coefficient)
    return value


@numpy("vander")
def vander(x: Any, N: Any = None, increasing: Any = False) -> Array:
    if as_array(x).ndim != 1:
        raise Refused("the points of a polynomial must be a vector")
    count = as_array(x).size if N is None else as_int(N)
    return ar.power(ar.at(x, _COLUMN), range(count)[:: 1 if plain(increasing) else -1])


@numpy("polyfit")
def polyfit(x: Any, y: Any, deg: Any, *, w: Any = 1.0) -> Array:
    """Least squares on columns of unit length, as in NumPy."""
    design = vander(ar.cast(x, Kind.FLOAT), as_int(deg) + 1)
    weights = as_array(w).rearranged(lambda refs: np.broadcast_to(refs, design.shape[:1]))
    design = ar.multiply(design, ar.at(weights, _COLUMN))
    lengths = norm(design, axis=0)
    inverse = ar.divide(pinv(ar.divide(design, lengths), design.shape[0] * EPS), ar.at(lengths, _COLUMN))
    return ar.matmul(ar.multiply(inverse, weights), y).copy()


def _quadrature(family: str, name: str) -> None:
    real = getattr(getattr(np.polynomial, family), name)

    @function(f"numpy.polynomial.{family}", name)
    def rule(deg: Any) -> tuple:
        count, _ = as_shape((deg, deg))
        machine().spend(100 + 15 * count)
        return lift(real(count))


_quadrature("hermite", "hermgauss")
_quadrature("hermite_e", "hermegauss")
_quadrature("legendre", "leggauss")
_quadrature("laguerre", "laggauss")
