"""The interpreter's values, other than arrays and Python's own immutable ones."""

import ast
from collections import ChainMap, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ke.errors import Refused
from ke.language import limits
from ke.language.arrays import Array, Kind, settle
from ke.language.machine import Cell, machine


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
        pairs = settle(self.cell.get())
        machine().spend(len(pairs) // 8)
        return {_settled_key(key): value for key, value in pairs}

    @items.setter
    def items(self, items: dict) -> None:
        self.cell.set(_bounded(items.items()))


def _settled_key(key: Any) -> Any:
    key = settle(key)
    if isinstance(key, Array):
        raise Refused("the keys of a dict must not depend on the data")
    if isinstance(key, tuple):
        machine().spend(1 + len(key) // 8)
        return tuple(map(_settled_key, key))
    return key


def _bounded(items: Any) -> tuple:
    items = tuple(items)
    limits.check_size([len(items)])
    machine().spend(len(items) // 50)
    return items


class Stream:
    """A lazy iterator, such as a generator, zip or map. A second pass, which is empty in Python, is refused."""

    def __init__(self, start: Callable[[], Iterator[Any]], once: bool = True) -> None:
        self._start = start
        self.once = once  # the views of a dict start afresh instead
        self._used = Cell(False)

    def __iter__(self) -> Iterator[Any]:
        if self.once:
            if settle(self._used.get()):
                raise Refused("an iterator is used a second time: make a list of it")
            self._used.set(True)
        return self._start()


@dataclass(frozen=True, eq=False)
class OpenRange:
    """An increasing range whose end depends on the data."""

    start: int
    stop: Array
    step: int


@dataclass(frozen=True, eq=False)
class DataType:
    kind: Kind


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
    keywords: Mapping[str, bool] = field(default_factory=dict)  # keyword-only parameters, and which have a default
    body: Sequence[ast.AST] = ()  # its syntax nodes, without the bodies of inner functions


@dataclass(frozen=True, eq=False)
class Decorated:
    """A staticmethod, classmethod or property, or a field that has a default_factory or is not an argument."""

    how: str
    function: Any


class Class:
    def __init__(
        self, name: str, own: dict[str, Any], annotated: tuple[str, ...] = (), bases: tuple["Class", ...] = ()
    ) -> None:
        self.name, self.own = name, own
        self.annotated = annotated  # the fields that it would add as a dataclass
        machine().spend(10 + sum(len(base.lineage) for base in bases) ** 2)
        # Python works out the order of the bases, on empty classes that mirror ours.
        self._mirror: type = type(name, tuple(base._mirror for base in bases), {"of": self})
        self.lineage: list[Class] = [vars(mirror)["of"] for mirror in self._mirror.__mro__[:-1]]
        self.members = ChainMap(*(cls.own for cls in self.lineage))


@dataclass(frozen=True, eq=False)
class Instance:
    cls: Class
    attributes: Dict = field(default_factory=Dict)


@dataclass(frozen=True, eq=False)
class Super:
    """The members that the classes after `cls` give to an instance."""

    cls: Class
    instance: Instance


class Record(tuple):
    """The base of named tuples. Each kind is a subclass, made by `record_type`."""

    fields: tuple[str, ...]
    members: dict[str, Any]  # defaults and methods


def record_type(name: str, fields: Any, members: dict[str, Any] | None = None) -> type[Record]:
    return type(name, (Record,), {"fields": tuple(fields), "members": members or {}})


def members_of(value: Any) -> Mapping[str, Any]:
    """What the class of a value defines, if the filter wrote that class."""
    return value.cls.members if isinstance(value, Instance) else value.members if isinstance(value, Record) else {}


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
    """The only complex value. Except in abs, real and imag it is used as real, and a track fails if it is not."""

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


def exception_types(value: Any) -> tuple[type, ...]:
    types = value if isinstance(value, tuple) else (value,)
    machine().spend(len(types) // 10)
    for error in types:
        if not (isinstance(error, type) and issubclass(error, BaseException)):
            raise Refused(f"expected an exception, not {describe(error)}")
    return types
