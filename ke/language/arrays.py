"""Symbolic arrays, and values that depend on a branch."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language import limits
from ke.language.graph import Shape
from ke.language.machine import Cell, machine


class Kind(IntEnum):
    """The dtype, in the order of promotion."""

    BOOL = 0
    INT = 1
    NUMBER = 2  # int on some tracks and float on others, as max(0, y) is
    FLOAT = 3


class Form(Enum):
    """Which Python type a value has. They differ: a Python float raises on division by zero, and ~True is -2."""

    ARRAY = "array"
    NUMPY_SCALAR = "NumPy scalar"
    PYTHON_SCALAR = "Python scalar"
    EITHER_SCALAR = "either scalar"


_KINDS = {"b": Kind.BOOL, "i": Kind.INT, "u": Kind.INT, "f": Kind.FLOAT}
DTYPES = {Kind.BOOL: bool, Kind.INT: int, Kind.NUMBER: float, Kind.FLOAT: float}


class Array:
    """A view of a cell of references, as a NumPy array is a view of memory."""

    __slots__ = ("data", "form", "kind", "known_layout", "places")

    def __init__(self, data: Cell, places: np.ndarray, kind: Kind, form: Form, known_layout: bool) -> None:
        self.data, self.places, self.kind, self.form = data, places, kind, form
        self.known_layout = known_layout  # whether NumPy's array would have the strides of `places`

    @classmethod
    def of(cls, refs: np.ndarray, kind: Kind, form: Form = Form.ARRAY) -> "Array":
        refs = np.asarray(refs)
        limits.check_size(refs.shape)
        machine().spend(1 + refs.size // 200)
        form = form if refs.ndim == 0 else Form.ARRAY
        places = np.arange(refs.size).reshape(refs.shape)
        return cls(Cell(refs.flatten()), places, kind, form, refs.ndim < 2 or refs.size in refs.shape)

    @classmethod
    def constant(cls, values: Any, form: Form = Form.NUMPY_SCALAR) -> "Array":
        values = np.asarray(values)
        if values.dtype.kind not in _KINDS:
            raise Refused(f"only real numbers are supported, not {values.dtype}")
        limits.check_size(values.shape)
        return cls.of(machine().graph.constant(values), _KINDS[values.dtype.kind], form)

    @property
    def refs(self) -> np.ndarray:
        machine().spend(self.places.size // 300)
        return np.asarray(self.data.get()[self.places])

    @property
    def shape(self) -> Shape:
        return self.places.shape

    @property
    def ndim(self) -> int:
        return self.places.ndim

    @property
    def size(self) -> int:
        return self.places.size

    @property
    def values(self) -> np.ndarray | None:
        """The numbers, if they do not depend on the data."""
        values = machine().graph.values(self.refs)
        return None if values is None else values.astype(DTYPES[self.kind])

    @property
    def is_row_major(self) -> bool:
        return self.known_layout and self.places.flags.c_contiguous

    def row_major(self, certain: bool = True) -> "Array":
        """Records that NumPy would also store this new array row by row."""
        self.known_layout |= certain
        return self

    def copy(self, form: Form = Form.ARRAY) -> "Array":
        return Array.of(self.refs, self.kind, form)

    def rearranged(self, move: Callable[[np.ndarray], Any]) -> "Array":
        """A new array, made by a NumPy function that only moves elements or pads with zeros."""
        return Array.of(move(self.refs), self.kind, Form.NUMPY_SCALAR)

    def view(self, move: Callable[[np.ndarray], Any]) -> "Array":
        """Like `rearranged`, but the result shares data with this array exactly when NumPy's would."""
        places = move(self.places)
        if self.form is Form.ARRAY and isinstance(places, np.ndarray) and np.may_share_memory(places, self.places):
            limits.check_size(places.shape)
            return self.over(places)
        return self.rearranged(move)

    def over(self, places: np.ndarray) -> "Array":
        """A view of other places of the same data."""
        return Array(self.data, places, self.kind, Form.ARRAY, self.known_layout)

    def view_or_copy(self, move: Callable[[np.ndarray], Any]) -> "Array":
        """Applies a NumPy function that shares data only if the memory layout allows it, as ravel does."""
        if self.known_layout:
            return self.view(move)
        moved = self.rearranged(move)
        return Array(_MaybeShared(moved.data.get(), self), moved.places, self.kind, Form.ARRAY, False)

    def __bool__(self) -> bool:
        if self.size != 1:
            raise Refused(f"the truth value of an array of shape {self.shape} is ambiguous")
        return machine().decide(nonzero_ref(self))


class _MaybeShared(Cell):
    """Data that NumPy may or may not share with an array. That makes no difference until either is written."""

    def __init__(self, initial: np.ndarray, source: Array) -> None:
        super().__init__(initial)
        self.lock = "NumPy may make this reshaped array a view or a copy, so it cannot be written: copy it first"
        self._source, self._before = source, source.refs

    def get(self) -> Any:
        machine().spend(2)
        if not np.array_equal(self._source.refs, self._before):
            raise Refused("NumPy may make this reshaped array a view or a copy, and its source has changed: copy it")
        return self.initial


def nonzero_ref(scalar: Array) -> int:
    graph, refs = machine().graph, scalar.refs.reshape(())
    if scalar.kind != Kind.BOOL:
        refs = graph.elementwise("equal", graph.elementwise("equal", refs, np.array(0)), np.array(0))
    return int(refs)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of two values, chosen by a condition on the data. Arrays are not merged, so writes reach the right one."""

    condition: int
    then: Any
    otherwise: Any

    def __bool__(self) -> bool:
        return bool(settle(self))


def narrow(value: Any) -> Any:
    """Resolves the choices whose condition is already known on the current path."""
    while isinstance(value, Choice) and (holds := machine().known(value.condition)) is not None:
        machine().spend(1)
        value = value.then if holds else value.otherwise
    return value


def settle(value: Any) -> Any:
    """Resolves every choice. If one depends on the data, the current operation is run once for each case."""
    while isinstance(value, Choice):
        machine().spend(1)
        value = value.then if machine().decide(value.condition) else value.otherwise
    return value


def options(value: Any) -> list[Any]:
    """Every value that a choice may resolve to."""
    found, seen, waiting = [], set(), [value]
    while waiting:
        value = narrow(waiting.pop())
        if not isinstance(value, Choice):
            found.append(value)
        elif id(value) not in seen:
            seen.add(id(value))
            waiting += [value.otherwise, value.then]
    machine().spend(len(seen))
    return found


def is_number(value: Any) -> bool:
    return isinstance(value, (int, float, Array))


def is_known_integer(value: Any) -> bool:
    """Whether the value is a Python or NumPy integer that does not depend on the data."""
    if isinstance(value, Array):
        return value.kind == Kind.INT and value.form is not Form.ARRAY and int(value.refs) <= 0
    return isinstance(value, int)


def from_number(value: int | float | Array) -> Array:
    if isinstance(value, Array):
        return value
    kind = Kind.BOOL if isinstance(value, bool) else Kind.INT if isinstance(value, int) else Kind.FLOAT
    return Array.of(machine().graph.constant(float(value)), kind, Form.PYTHON_SCALAR)


def blend(value: Any) -> Array | None:
    """Merges a choice among numbers or arrays into one array, for reading. None if they are not `_alike`."""
    leaves = options(value)
    if not all(map(is_number, leaves)) or not _alike([from_number(leaf) for leaf in leaves]):
        return None
    done: dict[int, Array] = {}

    def walk(value: Any) -> Array:
        value = narrow(value)
        if not isinstance(value, Choice):
            return from_number(value)
        if id(value) not in done:
            done[id(value)] = _select(value.condition, walk(value.then), walk(value.otherwise))
        return done[id(value)]

    return walk(value)


def merge(condition: int, a: Any, b: Any) -> Any:
    """`a` on the tracks where the condition holds, `b` on the others."""
    if a is b or (type(a) is type(b) and isinstance(a, (int, str)) and a == b):
        return a
    machine().spend(1)
    if isinstance(a, np.ndarray):
        return machine().graph.where(np.array(condition), a, b)
    if isinstance(a, tuple) and type(a) is type(b) and len(a) == len(b):
        machine().spend(len(a) // 10)
        return tuple.__new__(type(a), [merge(condition, left, right) for left, right in zip(a, b, strict=True)])
    # Integers are not merged, as they may be indices or sizes. Nor are arrays, as they may be written to.
    if _is_scalar(a) and _is_scalar(b) and not (is_known_integer(a) and is_known_integer(b)):
        left, right = from_number(a), from_number(b)
        if _alike([left, right]):
            return _select(condition, left, right)
    return Choice(condition, a, b)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, (int, float)) or (isinstance(value, Array) and value.form is not Form.ARRAY)


def _alike(arrays: list[Array]) -> bool:
    return len({(array.shape, array.kind == Kind.BOOL) for array in arrays}) == 1


def _select(condition: int, a: Array, b: Array) -> Array:
    refs = machine().graph.where(np.array(condition), a.refs, b.refs)
    return Array.of(
        refs, a.kind if a.kind == b.kind else Kind.NUMBER, a.form if a.form == b.form else Form.EITHER_SCALAR
    )
