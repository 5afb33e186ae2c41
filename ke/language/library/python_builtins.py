"""Python's builtins."""

import ast
import builtins
from collections.abc import Iterator
from typing import Any

from ke.errors import Refused
from ke.language import arithmetic as ar
from ke.language import limits
from ke.language.arrays import Array, Form, Kind, is_known_integer, merge, options, settle
from ke.language.calls import call
from ke.language.convert import as_array, as_bool, as_int, iterate, plain, truth
from ke.language.items import get_item
from ke.language.library.elementwise import absolute, round_
from ke.language.library.registry import define, function
from ke.language.library.scalar_math import scalar, to_integer
from ke.language.library.shapes import python_scalar
from ke.language.machine import machine
from ke.language.objects import (
    Class,
    Dict,
    Eigenvalues,
    Function,
    List,
    Native,
    OpenRange,
    Stream,
    Unusable,
    members_of,
)
from ke.language.operators import operate

_ERRORS = "BaseException Exception ArithmeticError ZeroDivisionError OverflowError FloatingPointError ValueError "
_ERRORS += "TypeError LookupError IndexError KeyError RuntimeError AssertionError StopIteration NotImplementedError "
_ERRORS += "AttributeError ImportError Warning RuntimeWarning UserWarning"
for _name in _ERRORS.split():
    define("builtins", _name, getattr(builtins, _name))
define("builtins", "str", Native("str", lambda value: Unusable("a formatted text")))


def builtin(names: str) -> Any:
    return function("builtins", names)


builtin("print")(lambda *values, sep=None, end=None, flush=None: None)
builtin("slice")(slice)
builtin("bool")(lambda value=False, /: as_bool(truth(value)))
builtin("pow")(lambda base, exp: operate(ast.Pow, base, exp))
builtin("divmod")(lambda a, b, /: (operate(ast.FloorDiv, a, b), operate(ast.Mod, a, b)))
builtin("list")(lambda items=(), /: List(iterate(items)))
builtin("tuple")(lambda items=(), /: List(iterate(items)).items)
builtin("frozenset set")(lambda items=(), /: frozenset(plain(item, "an item of a set") for item in iterate(items)))


@builtin("callable")
def callable_(value: Any, /) -> bool:
    value = settle(value)
    if isinstance(value, Unusable):
        raise Refused(f"cannot test {value.what}")
    return isinstance(value, (Function, Native, Class, type)) or "__call__" in members_of(value)


@builtin("range")
def range_(*bounds: Any) -> range | OpenRange:
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1) if len(bounds) == 2 else bounds
    start, step = as_int(start, "the start of a range"), as_int(step, "the step of a range")
    if not all(map(is_known_integer, options(stop))) and as_array(stop).kind == Kind.INT and step > 0:
        return OpenRange(start, scalar(stop).copy(Form.NUMPY_SCALAR), step)
    return range(start, as_int(stop, "the end of a range"), step)


@builtin("float")
def float_(value: Any = 0.0, /) -> Any:
    if isinstance(value, (str, int, float)):
        return float(plain(value))
    return python_scalar(ar.cast(scalar(value), Kind.FLOAT))


@builtin("int")
def int_(value: Any = 0, /) -> Any:
    if all(map(is_known_integer, options(value))):
        return int(plain(value))
    return to_integer(value)


@builtin("abs")
def abs_(value: Any, /) -> Any:
    if all(isinstance(case, int) for case in options(value)) or isinstance(value, float):
        return abs(settle(value))
    if isinstance(value, (List, tuple, range)):
        raise Refused("abs needs a number or an array")
    if isinstance(value, Eigenvalues) or as_array(value).form in (Form.ARRAY, Form.NUMPY_SCALAR):
        return absolute(value)
    return absolute(value).copy(as_array(value).form)


@builtin("round")
def round_builtin(number: Any, ndigits: Any = None) -> Any:
    if scalar(number).form is Form.ARRAY:
        raise Refused("round takes a number, not an array: use np.round")
    if ndigits is None:
        return to_integer(ar.elementwise("rint", scalar(number)))
    limits.check_size([as_int(ndigits)])
    if isinstance(number, (int, float)):
        return round(number, as_int(ndigits))
    if scalar(number).form is not Form.NUMPY_SCALAR:
        # Python rounds the exact decimal value. NumPy's way agrees, except where scaling lands on a half.
        half = ar.equal(ar.absolute(ar.fmod(ar.multiply(number, 10.0 ** as_int(ndigits)), 1.0)), 0.5)
        inexact = ar.not_equal(ar.fmod(ar.multiply(number, 1024.0), 1.0), 0)
        machine().fail_if(truth(ar.logical_and(half, inexact)), "round meets a tie: use np.round")
    return round_(scalar(number), ndigits).copy(scalar(number).form)


@builtin("len")
def length(value: Any, /) -> int:
    value = settle(value)
    if isinstance(value, (List, Dict)):
        return len(value.items)
    if isinstance(value, (tuple, range, str, frozenset)):
        return len(value)
    if isinstance(value, OpenRange) or (isinstance(value, Stream) and not value.once):
        return len(list(iterate(value)))
    if not as_array(value).ndim:
        raise Refused("a number has no length")
    return as_array(value).shape[0]


@builtin("dict")
def dict_(pairs: Any = (), /, **items: Any) -> Dict:
    pairs = settle(pairs)
    given = pairs.items if isinstance(pairs, Dict) else {plain(k, "a key"): v for k, v in map(iterate, iterate(pairs))}
    return Dict(given | items)


@builtin("enumerate")
def enumerate_(iterable: Any, start: Any = 0) -> Stream:
    return Stream(lambda: enumerate(iterate(iterable), as_int(start)))


@builtin("zip")
def zip_(*iterables: Any, strict: Any = False) -> Stream:
    return Stream(lambda: zip(*map(iterate, iterables), strict=plain(strict)))


@builtin("map")
def map_(function: Any, *iterables: Any) -> Stream:
    return Stream(lambda: (call(function, *items) for items in zip(*map(iterate, iterables), strict=False)))


def holds(predicate: Any, item: Any) -> bool:
    return machine().decide(truth(item if predicate is None else call(predicate, item)))


@builtin("filter")
def filter_(function: Any, iterable: Any, /) -> Stream:
    return Stream(lambda: (item for item in iterate(iterable) if holds(function, item)))


@builtin("reversed")
def reversed_(sequence: Any, /) -> Stream:
    def backwards() -> Iterator[Any]:
        return (get_item(sequence, i) for i in reversed(range(length(sequence))))

    if isinstance(settle(sequence), Dict):
        raise Refused("make a list of the dict first")
    if isinstance(settle(sequence), OpenRange):
        sequence = tuple(iterate(sequence))
    return Stream(backwards)


@builtin("iter")
def iter_(iterable: Any, /) -> Stream:
    return iterable if _is_iterator(iterable) else Stream(lambda: iterate(iterable))


def _is_iterator(value: Any) -> bool:
    value = settle(value)
    return isinstance(value, Stream) and value.once


@builtin("next")
def next_(iterator: Any, /, *default: Any) -> Any:
    if not _is_iterator(iterator):
        raise Refused("next needs an iterator")
    for item in iterate(iterator):
        return item
    machine().raise_if(not default, StopIteration, "the iterator is empty")
    return default[0]


@builtin("sum")
def sum_(iterable: Any, /, start: Any = 0) -> Any:
    for item in iterate(iterable):
        start = operate(ast.Add, start, item)
    return start


def _search(iterable: Any, wanted: bool) -> Any:
    running, found = machine(), object()

    def scan() -> bool:
        for item in iterate(iterable):
            sides = (lambda: running.leave(found, wanted), lambda: None)
            running.fork(truth(item), *(sides if wanted else sides[::-1]))
        return not wanted

    return as_bool(truth(running.region(found, scan)))


builtin("any")(lambda iterable, /: _search(iterable, True))
builtin("all")(lambda iterable, /: _search(iterable, False))


def _keyed(iterable: Any, key: Any) -> list[tuple]:
    return [(item if key is None else call(key, item), item) for item in iterate(iterable)]


def _pick(op: Any, entry: tuple, other: tuple, then: Any, otherwise: Any) -> Any:
    condition = truth(operate(op, entry[0], other[0]))
    return (then if condition else otherwise) if isinstance(condition, bool) else merge(condition, then, otherwise)


def _extreme(name: str, beats: Any) -> None:
    @builtin(name)
    def extreme(*args: Any, key: Any = None, **default: Any) -> Any:
        entries = _keyed(args[0] if len(args) == 1 else args, key)
        if default.keys() - {"default"}:
            raise TypeError(f"unknown keyword {next(iter(default))}")
        if not entries:
            machine().raise_if(not default, ValueError, f"{name} of an empty sequence")
            return default["default"]
        best = entries[0]
        for entry in entries[1:]:
            best = _pick(beats, entry, best, entry, best)
        return best[1]


_extreme("min", ast.Lt)
_extreme("max", ast.Gt)


@builtin("sorted")
def sorted_(iterable: Any, /, *, key: Any = None, reverse: Any = False) -> List:
    """An insertion sort by swaps of neighbours, which is stable, as Python's sort is."""
    entries, before = _keyed(iterable, key), ast.Gt if plain(reverse) else ast.Lt
    for keyed, _ in entries:
        if isinstance(keyed, Array) and keyed.ndim == 0:
            machine().fail_if(truth(ar.isnan(keyed)), "NaN is sorted")
    for end in range(1, len(entries)):
        for i in range(end, 0, -1):
            a, b = entries[i - 1], entries[i]
            entries[i - 1], entries[i] = _pick(before, b, a, (b, a), (a, b))
    return List(item for _, item in entries)
