"""The names that a filter can reach. A function takes only the arguments that it implements; any other is refused."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ke.language import limits
from ke.language.arrays import Array
from ke.language.convert import as_array, lift, plain
from ke.language.machine import machine
from ke.language.objects import Module, Native

LIBRARY: dict[str, Any] = {}  # by dotted name
METHODS: dict[tuple[type, str], Callable[..., Any]] = {}
ATTRIBUTES: dict[tuple[type, str], Callable[[Any], Any]] = {}
FIELDS: set[str] = set()  # the other attributes that the library's own values have
PRELUDE = {"np": "numpy", "math": "math"}  # language models often leave these imports out

_MODULES = "numpy numpy.linalg numpy.typing scipy scipy.linalg scipy.special scipy.stats math itertools functools "
_MODULES += "collections collections.abc operator dataclasses typing types contextlib statistics warnings __future__ "
_MODULES += "numpy.polynomial numpy.polynomial.hermite numpy.polynomial.hermite_e numpy.polynomial.legendre "
_MODULES += "numpy.polynomial.laguerre scipy.spatial scipy.spatial.distance abc heapq copy"
LIBRARY.update({name: Module(name) for name in _MODULES.split()})

F = TypeVar("F", bound=Callable[..., Any])


def define(module: str, names: str, value: Any) -> None:
    for name in names.split():
        LIBRARY[f"{module}.{name}"] = value


def function(module: str, names: str) -> Callable[[F], F]:
    def register(implementation: F) -> F:
        for name in names.split():
            LIBRARY[f"{module}.{name}"] = Native(f"{module}.{name}".removeprefix("builtins."), implementation)
            if name.count(".") == 1:
                FIELDS.add(name.partition(".")[2])
        return implementation

    return register


def method(owner: type, names: str) -> Callable[[F], F]:
    def register(implementation: F) -> F:
        METHODS.update({(owner, name): implementation for name in names.split()})
        return implementation

    return register


def numpy(names: str, methods: str = "") -> Callable[[F], F]:
    """Registers a NumPy function, and the array methods that do the same."""
    return lambda implementation: function("numpy", names)(method(Array, methods)(implementation))


def on_constants(real: Callable[..., Any], name: str) -> Callable[..., Any]:
    """Wraps a real NumPy or SciPy elementwise function, for arguments that do not depend on the data."""

    def apply(*args: Any) -> Any:
        numbers = plain(tuple(map(as_array, args)), f"the arguments of {name}")
        shape = np.broadcast(*numbers).shape
        limits.check_size(shape)
        machine().spend(20 * math.prod(shape))
        return lift(real(*numbers))

    return apply
