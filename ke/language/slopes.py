"""The derivative of each elementwise operation, for a model's Jacobians and for the fused engine's gradient."""

import math
from collections.abc import Callable
from typing import Any, Protocol

FLAT = {"less", "less_equal", "equal", "sign", "floor", "rint"}


class Algebra(Protocol):
    """What a slope is built with."""

    def __call__(self, op: str, *operands: Any) -> Any: ...

    def number(self, number: float) -> Any: ...

    def is_number(self, value: Any) -> bool: ...


def _over(t: Algebra, numerator: float, x: Any) -> Any:
    return t("divide", t.number(numerator), x)


def _one_and_square(t: Algebra, op: str, x: Any) -> Any:
    return t(op, t.number(1), t("multiply", x, x))


def _bell(t: Algebra, x: Any, sign: float) -> Any:
    return t("multiply", t.number(sign * 2 / math.sqrt(math.pi)), t("exp", t("negative", t("multiply", x, x))))


def _power(t: Algebra, i: int, y: Any, base: Any, exponent: Any) -> Any:
    if i == 0 and t.is_number(exponent):
        return t("multiply", exponent, t("power", base, t("subtract", exponent, t.number(1))))
    at_zero = t("equal", base, t.number(0))
    if i == 0:  # a division is much cheaper than a second power
        return t("multiply", exponent, t("where", at_zero, t("equal", exponent, t.number(1)), t("divide", y, base)))
    return t("where", at_zero, t.number(0), t("multiply", y, t("log", base)))


def _angle(t: Algebra, i: int, y: Any, a: Any, b: Any) -> Any:
    return t("divide", t("negative", a) if i else b, t("add", t("multiply", a, a), t("multiply", b, b)))


def _extreme(t: Algebra, i: int, y: Any, *x: Any) -> Any:
    """A tie is shared, as in torch."""
    return t("subtract", t("equal", x[i], y), t("multiply", t("equal", *x), t.number(0.5)))


def _digamma(t: Algebra, x: Any) -> Any:
    """By a central difference of lgamma, good to about nine digits."""
    h = t("multiply", x, t.number(1e-5))
    return t("divide", t("subtract", t("lgamma", t("add", x, h)), t("lgamma", t("subtract", x, h))), t("add", h, h))


# SLOPES[op](t, i, y, *x) is the derivative of y = op(*x) in x[i]. `where` only selects, and needs none.
SLOPES: dict[str, Callable[..., Any]] = {
    "add": lambda t, i, y, a, b: t.number(1),
    "subtract": lambda t, i, y, a, b: t.number(-1 if i else 1),
    "negative": lambda t, i, y, x: t.number(-1),
    "multiply": lambda t, i, y, a, b: a if i else b,
    "divide": lambda t, i, y, a, b: t("negative", t("divide", y, b)) if i else _over(t, 1, b),
    "absolute": lambda t, i, y, x: t("sign", x),
    "sqrt": lambda t, i, y, x: _over(t, 0.5, y),
    "exp": lambda t, i, y, x: y,
    "expm1": lambda t, i, y, x: t("add", y, t.number(1)),
    "log": lambda t, i, y, x: _over(t, 1, x),
    "log1p": lambda t, i, y, x: _over(t, 1, t("add", x, t.number(1))),
    "sin": lambda t, i, y, x: t("cos", x),
    "cos": lambda t, i, y, x: t("negative", t("sin", x)),
    "tan": lambda t, i, y, x: _one_and_square(t, "add", y),
    "arcsin": lambda t, i, y, x: _over(t, 1, t("sqrt", _one_and_square(t, "subtract", x))),
    "arccos": lambda t, i, y, x: _over(t, -1, t("sqrt", _one_and_square(t, "subtract", x))),
    "arctan": lambda t, i, y, x: _over(t, 1, _one_and_square(t, "add", x)),
    "sinh": lambda t, i, y, x: t("cosh", x),
    "cosh": lambda t, i, y, x: t("sinh", x),
    "tanh": lambda t, i, y, x: _one_and_square(t, "subtract", y),
    "arcsinh": lambda t, i, y, x: _over(t, 1, t("sqrt", _one_and_square(t, "add", x))),
    "arccosh": lambda t, i, y, x: _over(t, 1, t("sqrt", t("negative", _one_and_square(t, "subtract", x)))),
    "arctanh": lambda t, i, y, x: _over(t, 1, _one_and_square(t, "subtract", x)),
    "erf": lambda t, i, y, x: _bell(t, x, 1),
    "erfc": lambda t, i, y, x: _bell(t, x, -1),
    "lgamma": lambda t, i, y, x: _digamma(t, x),
    "power": _power,
    "arctan2": _angle,
    "maximum": _extreme,
    "minimum": _extreme,
    "fmod": lambda t, i, y, a, b: t("rint", t("divide", t("subtract", y, a), b)) if i else t.number(1),
}
