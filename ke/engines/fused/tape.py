"""Straight-line code over scalars, and its reverse-mode derivative."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from ke.language.graph import ELEMENTWISE

Value = int  # the place of the instruction that computes it
ZERO, ONE = 0, 1


class Unsupported(Exception):
    """The fused engine cannot run this graph, so torch must."""


class Tape:
    """Instructions are (op, *operands). Beside the graph's elementwise operations there are:

    ("load", buffer, slot), ("number", value), ("fma", a, b, c) for a b + c, and ("fnma", a, b, c) for c - a b.
    """

    def __init__(self, longest: float = math.inf) -> None:
        self.longest = longest
        self.code: list[tuple] = []
        self.numbers: dict[Value, float] = {}
        self._seen: dict[tuple, Value] = {}
        self.number(0.0), self.number(1.0)

    def emit(self, *instruction: object) -> Value:
        value = self._seen.setdefault(instruction, len(self.code))
        if value == len(self.code):
            if value > self.longest:
                raise Unsupported("it is too long")
            self.code.append(instruction)
        return value

    def number(self, number: float) -> Value:
        value = self.emit("number", float(number).hex())
        self.numbers[value] = float(number)
        return value

    def __call__(self, op: str, *operands: Value) -> Value:
        """An operation as NumPy means it."""
        if op == "where" and (operands[0] in self.numbers or operands[1] == operands[2]):
            return operands[1] if self.numbers.get(operands[0], 1.0) else operands[2]
        if operands[0] in self.numbers and all(operand in self.numbers for operand in operands):
            with np.errstate(all="ignore"):
                return self.number(ELEMENTWISE[op](*(self.numbers[operand] for operand in operands)))
        if op in ("add", "multiply"):
            operands = tuple(sorted(operands, reverse=True))
        if operands[-1] == {"add": ZERO, "subtract": ZERO, "multiply": ONE, "divide": ONE}.get(op):
            return operands[0]
        return self.emit(op, *operands)

    def product(self, a: Value, b: Value, plus: Value = ZERO, negated: bool = False) -> Value:
        """plus ± a b inside a matrix operation, where a zero of F or H costs nothing."""
        a, b = (a, b) if a < b else (b, a)
        if a == ZERO:
            return plus
        if a == ONE:
            return self("subtract" if negated else "add", plus, b)
        if plus == ZERO and not negated:
            return self("multiply", a, b)
        return self.emit("fnma" if negated else "fma", a, b, plus)

    def operands(self, value: Value) -> tuple[Value, ...]:
        instruction = self.code[value]
        return () if instruction[0] in ("load", "number") else instruction[1:]

    def needed(self, outputs: Iterable[Value]) -> list[Value]:
        """The instructions that the outputs depend on, in order."""
        live = set(outputs)
        for value in range(max(live, default=0), 1, -1):
            if value in live:
                live.update(self.operands(value))
        return sorted(live)

    def gradient(self, seeds: list[tuple[Value, Value]], inputs: dict[Value, Value], shielded: bool) -> list[Value]:
        """Append the reverse pass. `seeds` pairs outputs with their adjoints, `inputs` with what to add theirs to.

        A branch that a track does not take has adjoint 0 but may hold NaN. `shielded` drops such products.
        """
        order, varied = self.needed(output for output, _ in seeds), set(inputs)
        for value in order:
            if self.code[value][0] not in _FLAT and not varied.isdisjoint(self.operands(value)):
                varied.add(value)
        adjoints = dict(inputs)
        for output, seed in seeds:
            adjoints[output] = self("add", adjoints.get(output, ZERO), seed)
        for value in reversed(order):
            adjoint = adjoints.get(value, ZERO)
            if adjoint == ZERO or value not in varied:
                continue
            op, operands = self.code[value][0], self.operands(value)
            for i, operand in enumerate(operands):
                if operand in varied:
                    share, slope, negated = self._partial(op, i, operands, value, adjoint)
                    if shielded and slope not in self.numbers:
                        share, slope = self.product(share, slope), ONE
                        share = self("where", self("equal", share, share), share, ZERO)
                    adjoints[operand] = self.product(share, slope, adjoints.get(operand, ZERO), negated)
        return [adjoints[value] for value in inputs]

    def _partial(self, op: str, i: int, x: tuple[Value, ...], y: Value, g: Value) -> tuple[Value, Value, bool]:
        """Two factors and a sign, whose product is what y = op(x) with adjoint g adds to the adjoint of x[i]."""
        if op in ("add", "subtract", "negative") or (i == 2 and op != "where"):
            return g, ONE, op == "negative" or (op == "subtract" and i == 1)
        if op in ("multiply", "fma", "fnma"):
            return g, x[1 - i], op == "fnma"
        if op == "where":
            return (ZERO, self("where", x[0], g, ZERO), self("where", x[0], ZERO, g))[i], ONE, False
        if op == "divide":
            inverse = self("divide", ONE, x[1])
            return g, self("multiply", y, inverse) if i else inverse, i == 1
        if op in ("maximum", "minimum"):  # a tie is shared, as in torch
            tie = self("multiply", self("equal", *x), self.number(0.5))
            return g, self("subtract", self("equal", x[i], y), tie), False
        return g, _SLOPES[op](self, i, y, *x), False


_FLAT = {"less", "less_equal", "equal", "sign", "floor", "rint"}


def _one_plus_square(t: Tape, x: Value, negated: bool = False) -> Value:
    return t.product(x, x, ONE, negated)


def _bell(t: Tape, x: Value, sign: float) -> Value:
    return t("multiply", t.number(sign * 2 / math.sqrt(math.pi)), t("exp", t("negative", t("multiply", x, x))))


def _power_slope(t: Tape, i: int, y: Value, base: Value, exponent: Value) -> Value:
    if i == 0 and exponent in t.numbers:
        return t("multiply", exponent, t("power", base, t("subtract", exponent, ONE)))
    if i == 0:  # a division is much cheaper than a second power
        return t(
            "multiply", exponent, t("where", t("equal", base, ZERO), t("equal", exponent, ONE), t("divide", y, base))
        )
    return t("where", t("equal", base, ZERO), ZERO, t("multiply", y, t("log", base)))


def _angle_slope(t: Tape, i: int, y: Value, a: Value, b: Value) -> Value:
    return t("divide", t("negative", a) if i else b, t.product(a, a, t("multiply", b, b)))


def _digamma(t: Tape, x: Value) -> Value:
    """By a central difference of lgamma, good to about nine digits."""
    h = t("multiply", x, t.number(1e-5))
    return t("divide", t("subtract", t("lgamma", t("add", x, h)), t("lgamma", t("subtract", x, h))), t("add", h, h))


_SLOPES: dict[str, Callable[..., Value]] = {
    "absolute": lambda t, i, y, x: t("sign", x),
    "sqrt": lambda t, i, y, x: t("divide", t.number(0.5), y),
    "exp": lambda t, i, y, x: y,
    "expm1": lambda t, i, y, x: t("add", y, ONE),
    "log": lambda t, i, y, x: t("divide", ONE, x),
    "log1p": lambda t, i, y, x: t("divide", ONE, t("add", x, ONE)),
    "sin": lambda t, i, y, x: t("cos", x),
    "cos": lambda t, i, y, x: t("negative", t("sin", x)),
    "tan": lambda t, i, y, x: _one_plus_square(t, y),
    "arcsin": lambda t, i, y, x: t("divide", ONE, t("sqrt", _one_plus_square(t, x, True))),
    "arccos": lambda t, i, y, x: t("divide", t.number(-1), t("sqrt", _one_plus_square(t, x, True))),
    "arctan": lambda t, i, y, x: t("divide", ONE, _one_plus_square(t, x)),
    "sinh": lambda t, i, y, x: t("cosh", x),
    "cosh": lambda t, i, y, x: t("sinh", x),
    "tanh": lambda t, i, y, x: _one_plus_square(t, y, True),
    "arcsinh": lambda t, i, y, x: t("divide", ONE, t("sqrt", _one_plus_square(t, x))),
    "arccosh": lambda t, i, y, x: t("divide", ONE, t("sqrt", t.product(x, x, t.number(-1)))),
    "arctanh": lambda t, i, y, x: t("divide", ONE, _one_plus_square(t, x, True)),
    "erf": lambda t, i, y, x: _bell(t, x, 1),
    "erfc": lambda t, i, y, x: _bell(t, x, -1),
    "lgamma": lambda t, i, y, x: _digamma(t, x),
    "power": _power_slope,
    "arctan2": _angle_slope,
    "fmod": lambda t, i, y, a, b: t("rint", t("divide", t("subtract", y, a), b)) if i else ONE,
}
