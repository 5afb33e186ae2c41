"""The interpreter's values, other than arrays and Python's own immutable ones."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, settle
from ke.language.machine import Cell


@dataclass(frozen=True, eq=False)
class Unusable:
    """Stands for a value that may be passed around but not computed with."""

    what: str


UNBOUND = Unusable("a variable that has no value yet")


class List:
    """A list or, with `maxlen`, a deque that drops its oldest items."""

    def __init__(self, items: Any = (), maxlen: int | None = None) -> None:
        self.maxlen = maxlen
        self.cell = Cell(self._newest(items))

    def _newest(self, items: Any) -> tuple:
        return tuple(deque(_bounded(items), self.maxlen))

    @property
    def items(self) -> tuple:
        return settle(self.cell.get())

    @items.setter
    def items(self, items: Any) -> None:
        self.cell.set(self._newest(items))


class Dict:
    """Keys are plain Python values, known before any data is seen."""

    def __init__(self, items: dict | None = None, default_factory: Any = None) -> None:
        self.default_factory = default_factory
        self.cell = Cell(_bounded((items or {}).items()))

    @property
    def items(self) -> dict:
        return dict(_settled_pairs(settle(self.cell.get())))

    @items.setter
    def items(self, items: dict) -> None:
        self.cell.set(_bounded(items.items()))


def _settled_pairs(pairs: tuple) -> Iterator[tuple]:
    for key, value in pairs:
        yield _settled_key(key), value


def _settled_key(key: Any) -> Any:
    key = settle(key)
    if isinstance(key, Array):
        raise Refused("the keys of a dict must not depend on the data")
    return tuple(map(_settled_key, key)) if isinstance(key, tuple) else key


def _bounded(items: Any) -> tuple:
    items = tuple(items)
    limits.check_size([len(items)])
    return items


class Stream:
    """A generator, zip, map and the like. Lazy as in Python; a second pass, which Python leaves empty, is refused."""

    def __init__(self, start: Callable[[], Iterator[Any]]) -> None:
        self._start = start
        self._used = Cell(False)

    def __iter__(self) -> Iterator[Any]:
        if settle(self._used.get()):
            raise Refused("an iterator is used a second time: make a list of it")
        self._used.set(True)
        return self._start()


@dataclass(frozen=True, eq=False)
class Native:
    """A function of the library."""

    name: str
    function: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Function:
    """A function of the program."""

    name: str
    parameters: tuple[str, ...]
    required: int  # how many of them have no default
    call: Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Decorated:
    """A staticmethod, classmethod or property, or a field that has a default_factory or is not an argument."""

    how: str
    function: Any


@dataclass(frozen=True, eq=False)
class Class:
    name: str
    members: dict[str, Any]
    annotated: tuple[str, ...]  # the fields that it would have as a dataclass
    fields: tuple[str, ...] | None = None  # if it is one


@dataclass(frozen=True, eq=False)
class Instance:
    cls: Class
    attributes: Dict = field(default_factory=Dict)


class Record(tuple):
    """The base of named tuples. Each kind is a subclass, made by `record_type`."""

    fields: tuple[str, ...]
    members: dict[str, Any]  # defaults and methods


def record_type(name: str, fields: Any, members: dict[str, Any] | None = None) -> type[Record]:
    return type(name, (Record,), {"fields": tuple(fields), "members": members or {}})


@dataclass(frozen=True, eq=False)
class Module:
    name: str


@dataclass(frozen=True, eq=False)
class Namespace:
    """An object of the library that only has attributes, such as np.finfo(float)."""

    attributes: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Indexer:
    """An object of the library that is used with brackets, such as np.r_ and array.flat."""

    get: Callable[[Any], Any]
    set: Callable[[Any, Any], None] | None = None


@dataclass(frozen=True, eq=False)
class Eigenvalues:
    """The one complex value there is. Beyond abs, real and imag it counts as real, and fails a track where it is not."""

    real: Array
    imag: Array


def describe(value: Any) -> str:
    """A value's type, for messages."""
    if isinstance(value, Unusable):
        return value.what
    if isinstance(value, Array):
        return f"an array of shape {value.shape}" if value.ndim else "a number"
    if isinstance(value, (Native, Function)):
        return f"the function {value.name}"
    return "None" if value is None else f"a value of type {type(value).__name__.lower()}"
