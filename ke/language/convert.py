"""Converts any value to what an operation needs: an array, a plain Python value, a sequence or a condition."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, Choice, Form, Kind, blend, from_number, is_number, narrow, nonzero_ref, settle
from ke.language.bounds import bounds
from ke.language.machine import Condition, machine
from ke.language.objects import (
    Dict,
    Eigenvalues,
    Function,
    Indexer,
    Instance,
    List,
    Native,
    OpenRange,
    Stream,
    describe,
)


def as_array(value: Any) -> Array:
    """The value as an array to read from. It is the same object if it was an array already."""
    value = narrow(value)
    if isinstance(value, Choice):
        blended = blend(value)
        return as_array(settle(value)) if blended is None else blended
    if is_number(value):
        return from_number(value)
    if isinstance(value, Eigenvalues):
        graph = machine().graph
        imaginary = graph.apply("max", [graph.elementwise("absolute", value.imag.refs).ravel()], ())
        machine().fail_if(nonzero_ref(Array.of(imaginary, Kind.FLOAT)), "the eigenvalues are complex")
        return value.real
    if not isinstance(value, (tuple, List, range)):
        raise Refused(f"expected a number or an array, not {describe(value)}")
    rows = [as_array(item) for item in iterate(value)]
    if not rows:
        return Array.constant(np.zeros(0))
    limits.check_size((len(rows), *rows[0].shape))
    return Array.of(np.stack([row.refs for row in rows]), max(row.kind for row in rows)).row_major()


def plain(value: Any, what: str = "this value") -> Any:
    """The value as real Python and NumPy objects. It must not depend on the data, beyond a choice among a few."""
    machine().spend(1)
    value = settle(value)
    if isinstance(value, Array):
        values = value.values
        if values is None and value.kind == Kind.INT and value.ndim == 0:
            return _by_cases(value, what)
        if values is None and value.kind == Kind.BOOL and value.size <= limits.MASK_CASES:
            values = np.array([machine().decide(ref) for ref in value.refs.ravel().tolist()]).reshape(value.shape)
        if values is None:
            raise Refused(f"{what} must not depend on the data")
        return values if values.ndim else values.item()
    if isinstance(value, (tuple, List)):
        items = [plain(item, what) for item in iterate(value)]
        return tuple(items) if isinstance(value, tuple) else items
    if isinstance(value, frozenset):
        return frozenset(plain(item, what) for item in value)
    if isinstance(value, slice):
        return slice(plain(value.start, what), plain(value.stop, what), plain(value.step, what))
    if isinstance(value, range):
        limits.check_size([len(value)])
    if isinstance(value, (range, str)):
        machine().spend(len(value) // 10)
    elif not (value is None or value is Ellipsis or isinstance(value, (int, float))):
        raise Refused(f"{what} cannot be {describe(value)}")
    return value


def _by_cases(integer: Array, what: str) -> int:
    """Makes an integer that depends on the data concrete, by running the current operation once for each value."""
    running = machine()
    low, high = bounds(integer)
    low = low if math.isfinite(low) else min(high, 0)
    cases = range(int(low), int(min(high, low + limits.INTEGER_CASES)) + 1)
    for case, flag in zip(cases, _equals_each(integer, cases), strict=True):
        if running.decide(flag):
            return case
    running.fail(f"{what} depends on the data, and is outside {cases[0]} to {cases[-1]}")


def _equals_each(integer: Array, cases: range) -> list[int]:
    graph = machine().graph
    return graph.elementwise("equal", integer.refs, graph.constant(cases)).tolist()


def as_int(value: Any, what: str = "a size or an index") -> int:
    number = plain(value, what)
    if not isinstance(number, int):
        raise Refused(f"{what} must be an integer")
    return number


def lift(value: Any) -> Any:
    """The reverse of `plain`."""
    if isinstance(value, (np.ndarray, np.generic)):
        return Array.constant(value)
    if isinstance(value, (tuple, list)):
        items = [lift(item) for item in value]
        return tuple(items) if isinstance(value, tuple) else List(items)
    if isinstance(value, complex):
        raise Refused("complex numbers are not supported")
    if isinstance(value, int) and value.bit_length() > limits.INTEGER_BITS:
        raise limits.TooLarge("an integer is too large")
    return value


def iterate(value: Any) -> Iterator[Any]:
    """The items, read one at a time as Python does, so that a loop sees what its body wrote."""
    value = settle(value)
    if isinstance(value, Eigenvalues):
        value = as_array(value)
    if isinstance(value, OpenRange):
        value = range(value.start, as_int(value.stop, "the end of a range"), value.step)
    if isinstance(value, Indexer):
        value = value.get(slice(None))
    if isinstance(value, Array) and value.ndim:
        items: Any = (row(value, i) for i in range(value.shape[0]))
    elif isinstance(value, List):
        items = _live_items(value)
    elif isinstance(value, Dict):
        items = value.items
    elif isinstance(value, (tuple, range, str, Stream)):
        items = value
    elif isinstance(value, frozenset) and all(type(item) is int and 0 <= item < 8 for item in value):
        items = sorted(value)  # the order of any other set depends on hashing
    else:
        raise Refused(f"cannot loop over {describe(value)}")
    for item in items:
        machine().spend(2 + (len(item) // 50 if isinstance(item, tuple) else 0))
        yield item


def _live_items(items: List) -> Iterator[Any]:
    i = 0
    while i < len(items.items):
        yield items.items[i]
        i += 1


def row(array: Array, i: int) -> Any:
    return as_element(array.view(lambda refs: refs[i]))


def as_element(array: Array) -> Any:
    """A computed index, such as argmax's, becomes a choice among known integers, which can slice and count."""
    count = machine().index_ranges.get(int(array.refs)) if array.form is not Form.ARRAY else None
    if count is None or array.kind != Kind.INT:
        return array
    cases = [i if array.form is Form.PYTHON_SCALAR else Array.constant(i, array.form) for i in range(count)]
    choice: Any = cases.pop()
    for flag, case in zip(_equals_each(array, range(count - 1))[::-1], cases[::-1], strict=True):
        choice = Choice(flag, case, choice)
    return choice


def truth(value: Any) -> Condition:
    """The condition that `if value` would test."""
    value = narrow(value)
    if isinstance(value, Choice):
        flag = machine().fork(value.condition, lambda: _flag(value.then), lambda: _flag(value.otherwise))
        return truth(as_array(flag))
    if isinstance(value, Array):
        if value.size != 1:
            raise Refused(f"the truth value of an array of shape {value.shape} is ambiguous")
        condition = nonzero_ref(value)
        holds = machine().known(condition)
        return condition if holds is None else holds
    if isinstance(value, (List, Dict)):
        return bool(value.items)
    if value is None or isinstance(value, (int, float, str, tuple, range, frozenset, Function, Native, Instance)):
        return bool(value)
    raise Refused(f"cannot test {describe(value)}")


def _flag(value: Any) -> Any:
    return as_bool(truth(value))


def as_bool(condition: Condition) -> bool | Array:
    """A condition as a Python bool."""
    return condition if isinstance(condition, bool) else Array.of(np.array(condition), Kind.BOOL, Form.PYTHON_SCALAR)
