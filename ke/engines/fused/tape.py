"""Straight-line code over scalars, and its reverse-mode derivative."""

import math
from collections.abc import Iterable

import numpy as np

from ke.language.graph import ELEMENTWISE
from ke.language.slopes import FLAT, SLOPES

Value = int  # the place of the instruction that computes it
ZERO, ONE = 0, 1
_PRODUCTS = "multiply", "fma", "fnma"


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

    def is_number(self, value: Value) -> bool:
        return value in self.numbers

    def __call__(self, op: str, *operands: Value) -> Value:
        """Appends an operation with NumPy's semantics. Constants are folded, and x + 0 and the like are skipped."""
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
        """plus ± a b, for matrix operations. A constant zero factor, as in F or H, emits no instruction."""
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
        """Append the reverse pass. `seeds` pairs outputs with adjoints; `inputs` maps inputs to initial adjoints.

        A branch that a track does not take has adjoint 0 but may hold NaN. Such a product is dropped where it usually
        arises, at a quotient or a function. `shielded` drops it at every operation, which doubles the code.
        """
        order, varied = self.needed(output for output, _ in seeds), set(inputs)
        for value in order:
            if self.code[value][0] not in FLAT and not varied.isdisjoint(self.operands(value)):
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
                    before = adjoints.get(operand, ZERO)
                    after = self.product(share, slope, before, negated)
                    if (shielded or op not in _PRODUCTS) and not math.isfinite(self.numbers.get(slope, math.nan)):
                        after = self("where", self("equal", after, after), after, before)
                    adjoints[operand] = after
        return [adjoints[value] for value in inputs]

    def _partial(self, op: str, i: int, x: tuple[Value, ...], y: Value, g: Value) -> tuple[Value, Value, bool]:
        """What y = op(x) with adjoint g adds to the adjoint of x[i], as two factors and whether to negate."""
        if op in ("add", "subtract", "negative") or (i == 2 and op != "where"):
            return g, ONE, op == "negative" or (op == "subtract" and i == 1)
        if op in _PRODUCTS:
            return g, x[1 - i], op == "fnma"
        if op == "where":
            return (ZERO, self("where", x[0], g, ZERO), self("where", x[0], ZERO, g))[i], ONE, False
        if op == "divide":
            inverse = self("divide", ONE, x[1])
            return g, self("multiply", y, inverse) if i else inverse, i == 1
        return g, SLOPES[op](self, i, y, *x), False
