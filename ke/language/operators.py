"""Python's operators, on any two values."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import indexing, limits
from ke.language.arrays import Array, Choice, Form, Kind, is_known_integer, narrow, options, settle
from ke.language.calls import call
from ke.language.convert import as_array, as_bool, iterate, lift, plain, truth
from ke.language.dtypes import kind_of
from ke.language.machine import machine
from ke.language.objects import DataType, Dict, Eigenvalues, Instance, List, Unusable, describe, members_of

Operator = type[ast.AST]


def _bitwise(logical: Callable[..., Array], exact: Callable[..., Any]) -> Callable[..., Array]:
    def apply(*arrays: Array) -> Array:
        if all(array.kind == Kind.BOOL for array in arrays):
            return logical(*arrays)
        return lift(np.asarray(exact(*(plain(array, "an operand of a bit operation") for array in arrays))))

    return apply


def _shift(apply: Callable[..., Array]) -> Callable[..., Array]:
    def shift(a: Array, b: Array) -> Array:
        if max(a.kind, b.kind) != Kind.INT:
            raise Refused("only integers can be shifted")
        return apply(a, ar.power(2, b))

    return shift


# Each operator on plain Python values, and on arrays.
OPERATORS: dict[Operator, tuple[Callable[..., Any], Callable[..., Array]]] = {
    ast.Add: (operator.add, ar.add),
    ast.Sub: (operator.sub, ar.subtract),
    ast.Mult: (operator.mul, ar.multiply),
    ast.Div: (operator.truediv, ar.divide),
    ast.FloorDiv: (operator.floordiv, ar.floor_divide),
    ast.Mod: (operator.mod, ar.remainder),
    ast.Pow: (operator.pow, ar.power),
    ast.MatMult: (operator.matmul, ar.matmul),
    ast.BitAnd: (operator.and_, _bitwise(ar.logical_and, operator.and_)),
    ast.BitOr: (operator.or_, _bitwise(ar.logical_or, operator.or_)),
    ast.BitXor: (operator.xor, _bitwise(ar.logical_xor, operator.xor)),
    ast.LShift: (operator.lshift, _shift(ar.multiply)),
    ast.RShift: (operator.rshift, _shift(ar.floor_divide)),
    ast.Lt: (operator.lt, ar.less),
    ast.LtE: (operator.le, ar.less_equal),
    ast.Gt: (operator.gt, ar.greater),
    ast.GtE: (operator.ge, ar.greater_equal),
    ast.Eq: (operator.eq, ar.equal),
    ast.NotEq: (operator.ne, ar.not_equal),
    ast.USub: (operator.neg, ar.negative),
    ast.UAdd: (operator.pos, lambda a: a.copy(Form.NUMPY_SCALAR)),
    ast.Invert: (operator.invert, _bitwise(ar.logical_not, operator.invert)),
}
OPERATOR_METHODS: dict[Operator, str] = {
    **{ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "pow", ast.MatMult: "matmul"},
    ast.USub: "neg",
}
_FEW_INTEGERS = 16  # a choice among this many is computed case by case, so that it can still index


def operate(op: Operator, *operands: Any) -> Any:
    return machine().attempt(lambda: _operate(op, [narrow(operand) for operand in operands]))


def _operate(op: Operator, operands: list[Any]) -> Any:
    machine().spend(1)
    if op is ast.Not:
        condition = truth(operands[0])
        return not condition if isinstance(condition, bool) else as_bool(truth(ar.logical_not(as_bool(condition))))
    if op in (ast.IsNot, ast.NotIn):
        return operate(ast.Not, operate(ast.Is if op is ast.IsNot else ast.In, *operands))
    if op is ast.Is:
        return _identical(*operands)
    if op is ast.In:
        return _contains(settle(operands[1]), operands[0])
    if any(isinstance(operand, Choice) for operand in operands):
        cases = [case for operand in operands for case in options(operand)]
        few_integers = len(cases) <= _FEW_INTEGERS and all(map(is_known_integer, cases))
        if few_integers or not all(isinstance(case, (int, float, Array)) for case in cases):
            operands = [settle(operand) for operand in operands]
    if all(isinstance(operand, (int, float)) for operand in operands):
        return _on_numbers(op, operands)
    if any(_has_own_operator(op, operand) for operand in operands):
        return _on_instances(op, operands)
    if op in (ast.Eq, ast.NotEq) and any(isinstance(operand, DataType) for operand in operands):
        return OPERATORS[op][0](*map(kind_of, operands))
    sequence = any(isinstance(operand, (tuple, List)) for operand in operands)
    arrays = [as_array(operand) for operand in operands if isinstance(operand, (Array, Choice, Eigenvalues))]
    if any(array.form is Form.ARRAY for array in arrays) or (arrays and not sequence):
        if op in (ast.Eq, ast.NotEq) and any(operand is None or isinstance(operand, str) for operand in operands):
            raise Refused("compare with None by `is`")
        return _on_arrays(op, [as_array(operand) for operand in operands])
    return _on_containers(op, operands)


def _has_own_operator(op: Operator, value: Any) -> bool:
    """A named tuple keeps the operators of a tuple, unless its class defines this one."""
    name = OPERATOR_METHODS.get(op)
    return isinstance(value, Instance) or f"__{name}__" in members_of(value) or f"__r{name}__" in members_of(value)


def _on_instances(op: Operator, operands: list[Any]) -> Any:
    first, last, name = operands[0], operands[-1], OPERATOR_METHODS.get(op)
    if f"__{name}__" in members_of(first):
        return call(members_of(first)[f"__{name}__"], *operands)
    # An array on the left would apply the operator to each element instead, and a tuple would join or repeat.
    if f"__r{name}__" in members_of(last) and not _mutable(first) and not isinstance(first, tuple):
        if not (isinstance(last, tuple) and isinstance(first, Array) and first.form is not Form.PYTHON_SCALAR):
            return call(members_of(last)[f"__r{name}__"], last, first)
    raise Refused(f"this operator does not apply to {' and '.join(map(describe, operands))}")


def _on_numbers(op: Operator, numbers: list[Any]) -> Any:
    if op in (ast.Pow, ast.LShift) and all(isinstance(number, int) for number in numbers):
        base, exponent = numbers
        if (op is ast.LShift or abs(base) > 1) and exponent > limits.INTEGER_BITS:
            raise limits.TooLarge("an integer is too large")
    try:
        return lift(OPERATORS[op][0](*numbers))
    except ArithmeticError as error:
        return machine().raise_if(True, type(error), str(error))


def _on_arrays(op: Operator, arrays: list[Array]) -> Array:
    forms = {array.form for array in arrays}
    if not forms <= {Form.PYTHON_SCALAR, Form.EITHER_SCALAR}:
        return OPERATORS[op][1](*arrays)
    # Python's scalars raise where NumPy's give inf or NaN, and its booleans count as integers.
    certain = forms == {Form.PYTHON_SCALAR}

    def raise_if(mask: Array, error: type, message: str) -> None:
        if certain:
            machine().raise_if(truth(mask), error, message)
        else:
            machine().fail_if(truth(mask), message)

    if all(array.kind == Kind.BOOL for array in arrays) and op not in (ast.BitAnd, ast.BitOr, ast.BitXor):
        if not certain and not issubclass(op, ast.cmpop):
            raise Refused("arithmetic on these booleans depends on their type: convert them with int()")
        arrays = [ar.cast(array, Kind.INT) for array in arrays]
    if op in (ast.Div, ast.FloorDiv, ast.Mod):
        raise_if(ar.equal(arrays[1], 0), ZeroDivisionError, "division by zero")
    value = _python_power(arrays[0], arrays[1], raise_if) if op is ast.Pow else OPERATORS[op][1](*arrays)
    return value.copy(Form.PYTHON_SCALAR if certain else Form.EITHER_SCALAR)


def _python_power(base: Array, exponent: Array, raise_if: Callable[[Array, type, str], None]) -> Array:
    known = exponent.values
    if known is None or known < 0:
        raise_if(ar.logical_and(ar.equal(base, 0), ar.less(exponent, 0)), ZeroDivisionError, "0 to a negative power")
        exponent = ar.cast(exponent, max(exponent.kind, Kind.NUMBER))
    if known is None or known % 1:
        fractional = ar.not_equal(exponent, ar.floor(exponent))
        machine().fail_if(truth(ar.logical_and(ar.less(base, 0), fractional)), "a power is complex")
    value = ar.power(base, exponent)
    finite = ar.logical_and(ar.isfinite(base), ar.isfinite(exponent))
    raise_if(ar.logical_and(ar.equal(ar.absolute(value), np.inf), finite), OverflowError, "a power overflows")
    return value


def _on_containers(op: Operator, operands: list[Any]) -> Any:
    a, b = operands[0], operands[-1]
    alike = (isinstance(a, tuple) and isinstance(b, tuple)) or (isinstance(a, List) and isinstance(b, List))
    if op is ast.Add and alike:
        return _like(a, (*iterate(a), *iterate(b)))
    if op is ast.Mult and isinstance(a, (tuple, List)) != isinstance(b, (tuple, List)):
        sequence, times = (a, plain(b)) if isinstance(a, (tuple, List)) else (b, plain(a))
        items = tuple(iterate(sequence))
        limits.check_size([len(items), max(operator.index(times), 0)])
        return _like(sequence, items * times)
    if issubclass(op, ast.cmpop) and alike:
        return _compare_sequences(op, list(iterate(a)), list(iterate(b)))
    if op is ast.Add and isinstance(a, str) and isinstance(b, str) and len(a + b) <= limits.ELEMENTS:
        return a + b
    if isinstance(a, str) and op in (ast.Add, ast.Mod):
        return Unusable("a formatted text")
    if issubclass(op, ast.cmpop) or all(isinstance(operand, frozenset) for operand in operands):
        if any(isinstance(operand, Array) and operand.form is Form.NUMPY_SCALAR for operand in operands):
            return _on_arrays(op, [as_array(operand) for operand in operands])
        return OPERATORS[op][0](*map(plain, operands))
    raise Refused(f"this operator does not apply to {' and '.join(map(describe, operands))}")


def _like(sequence: Any, items: tuple) -> Any:
    limits.check_size([len(items)])
    machine().spend(len(items) // 100)
    return List(items) if isinstance(sequence, List) else items


def _compare_sequences(op: Operator, a: list[Any], b: list[Any]) -> Any:
    """The first pair that differs decides."""
    if not a or not b:
        return OPERATORS[op][0](len(a), len(b))
    return machine().fork(
        a[0] is b[0] or truth(operate(ast.Eq, a[0], b[0])),
        lambda: _compare_sequences(op, a[1:], b[1:]),
        lambda: as_bool(truth(operate(op, a[0], b[0]))),
    )


def _identical(a: Any, b: Any) -> bool:
    if b is None and not any(case is None for case in options(a)):
        return False
    a, b = settle(a), settle(b)
    for value, other in ((a, b), (b, a)):
        if isinstance(value, (Unusable, DataType)) and other is not None:
            raise Refused(f"cannot compare {describe(value)} by `is`")
        if isinstance(value, Array) and isinstance(other, bool) and value.form is not Form.EITHER_SCALAR:
            return value.kind == Kind.BOOL and value.form is Form.PYTHON_SCALAR and bool(value) == other
    for value, other in ((a, b), (b, a)):
        scalar = isinstance(value, (int, float, str, tuple)) or (isinstance(value, Array) and value.ndim == 0)
        if scalar and other is not None and not (isinstance(value, bool) and isinstance(other, bool)):
            raise Refused("compare numbers, texts and tuples by `==`, not by `is`")
    return a is b


def _contains(container: Any, item: Any) -> Any:
    if isinstance(container, (Dict, frozenset)):
        return plain(item, "a key") in (container.items if isinstance(container, Dict) else container)
    if isinstance(container, Array):
        return as_bool(ar.anywhere(ar.equal(container, item)))
    if isinstance(container, str):
        return plain(item) in plain(container)
    found: Any = False
    for other in iterate(container):
        found = ar.logical_or(found, as_bool(other is item or truth(operate(ast.Eq, other, item))))
    return as_bool(truth(found))


def operate_in_place(op: Operator, target: Any, value: Any) -> Any:
    """`target op= value`: what the target's name is bound to afterwards."""

    def apply() -> Any:
        if not any(_mutable(case) for case in options(target)):
            return operate(op, target, value)
        actual = settle(target)
        if not _mutable(actual):
            return operate(op, actual, value)
        if isinstance(actual, Array):
            indexing.update(actual, _on_arrays(op, [actual, as_array(value)]))
        elif op is ast.Add and not isinstance(settle(value), Array):
            actual.items = (*actual.items, *iterate(value))
        else:
            raise Refused("only `+=` with a sequence can change a list in place")
        return actual

    return machine().attempt(apply)


def _mutable(value: Any) -> bool:
    return isinstance(value, List) or (isinstance(value, Array) and value.form is Form.ARRAY)
