"""Calling a value, and reaching its attributes."""

from collections import ChainMap
from collections.abc import Mapping
from functools import partial
from typing import Any

from ke.errors import Refused
from ke.language.arrays import Array, Form, from_number, narrow, settle
from ke.language.convert import as_array
from ke.language.library.registry import ATTRIBUTES, LIBRARY, METHODS
from ke.language.machine import machine
from ke.language.objects import (
    Class,
    Decorated,
    Eigenvalues,
    Function,
    Instance,
    Module,
    Namespace,
    Native,
    Record,
    Super,
    describe,
    members_of,
)

FROZEN = "is frozen"  # a member of a dataclass, under a name that the source cannot spell


def call(callee: Any, /, *args: Any, **kwargs: Any) -> Any:
    def apply() -> Any:
        actual = settle(callee)
        machine().spend(3)
        if isinstance(actual, Function):
            return actual.call(*args, **kwargs)
        if isinstance(actual, Native):
            return _call_native(actual, args, kwargs)
        if isinstance(actual, Class):
            return _instantiate(actual, args, kwargs)
        if "__call__" in members_of(actual):
            return call(members_of(actual)["__call__"], actual, *args, **kwargs)
        if isinstance(actual, type) and issubclass(actual, Record):
            return actual(field_values(actual.fields, actual.members, args, kwargs).values())
        if isinstance(actual, type) and issubclass(actual, BaseException):
            return actual  # only its type matters
        raise Refused(f"cannot call {describe(actual)}")

    return machine().attempt(apply)


def _call_native(native: Native, args: tuple, kwargs: dict[str, Any]) -> Any:
    machine().spend(5)
    try:
        return native.function(*map(narrow, args), **{name: narrow(value) for name, value in kwargs.items()})
    except TypeError as error:
        detail = str(error).rpartition("() ")[2]
        raise Refused(f"{native.name} does not take these arguments here: {detail}") from error
    except KeyError as error:  # usually an unsupported option
        raise Refused(f"{native.name} does not know {error}") from error
    except (AttributeError, StopIteration) as error:  # the wrong kind of value, or an empty one
        given = " and ".join(map(describe, [*args, *kwargs.values()])) or "nothing"
        raise Refused(f"{native.name} cannot be called with {given}") from error


def _instantiate(cls: Class, args: tuple, kwargs: dict[str, Any]) -> Instance:
    instance = Instance(cls)
    if "__init__" in cls.members:
        call(cls.members["__init__"], instance, *args, **kwargs)
    elif args or kwargs:
        raise Refused(f"{cls.name} takes no arguments")
    return instance


def field_values(fields: tuple[str, ...], defaults: Mapping, args: tuple, kwargs: dict[str, Any]) -> dict[str, Any]:
    machine().spend(len(fields))
    given = dict(zip(fields, args, strict=False))
    if len(args) > len(fields) or not kwargs.keys() <= set(fields[len(args) :]):
        raise Refused(f"expected the fields {', '.join(fields)}")
    for name in fields[len(args) :]:
        if name not in kwargs and name not in defaults:
            raise Refused(f"the field `{name}` has no value")
        default = defaults.get(name)
        made = name not in kwargs and isinstance(default, Decorated) and default.how == "default_factory"
        given[name] = call(defaults[name].function) if made else kwargs.get(name, default)
    return given


def get_attribute(owner: Any, name: str) -> Any:
    return machine().attempt(lambda: _attribute(settle(owner), name))


def _attribute(owner: Any, name: str) -> Any:
    if isinstance(owner, Module):
        return LIBRARY[f"{owner.name}.{name}"]
    if isinstance(owner, Native) and f"{owner.name}.{name}" in LIBRARY:
        return LIBRARY[f"{owner.name}.{name}"]
    if isinstance(owner, Namespace) and name in owner.attributes:
        return owner.attributes[name]
    if isinstance(owner, Instance) and name in owner.attributes.items:
        return owner.attributes.items[name]
    if isinstance(owner, Record) and name in owner.fields:
        return owner[owner.fields.index(name)]
    if isinstance(owner, Super):
        return _inherited(owner, name)
    cls = owner.cls if isinstance(owner, Instance) else type(owner) if isinstance(owner, Record) else owner
    if (isinstance(cls, Class) or (isinstance(cls, type) and issubclass(cls, Record))) and name in cls.members:
        return _member(cls.members[name], cls, None if owner is cls else owner)
    if isinstance(owner, Eigenvalues):
        return getattr(owner, name).copy() if name in ("real", "imag") else _attribute(as_array(owner), name)
    owner = from_number(owner) if isinstance(owner, (int, float)) else owner
    if isinstance(owner, Array) and owner.form in (Form.PYTHON_SCALAR, Form.EITHER_SCALAR) and name != "real":
        raise Refused(f"this may be a Python number, which has no attribute `{name}`")
    for base in type(owner).__mro__:
        if (base, name) in ATTRIBUTES:
            return ATTRIBUTES[base, name](owner)
        if (base, name) in METHODS:
            return Native(name, partial(METHODS[base, name], owner))
    kind = "arrays have" if isinstance(owner, Array) else f"{describe(owner)} has"
    raise Refused(f"{kind} no supported attribute `{name}`")


def _inherited(owner: Super, name: str) -> Any:
    lineage = owner.instance.cls.lineage
    members = ChainMap(*(cls.own for cls in lineage[lineage.index(owner.cls) + 1 :]))
    if name in members:
        return _member(members[name], owner.instance.cls, owner.instance)
    if name != "__init__":
        raise Refused(f"no base class has `{name}`")
    return Native("object.__init__", lambda: None)


def _member(member: Any, cls: Any, instance: Any) -> Any:
    if isinstance(member, Decorated):
        if member.how == "property":
            return call(member.function, instance)
        return bound(member.function, cls) if member.how == "classmethod" else member.function
    return bound(member, instance) if isinstance(member, Function) and instance is not None else member


def bound(function: Any, /, *args: Any, **kwargs: Any) -> Native:
    def apply(*more: Any, **named: Any) -> Any:
        machine().spend((len(args) + len(kwargs)) // 10)
        return call(function, *args, *more, **kwargs | named)

    return Native("this call", apply)


def set_attribute(owner: Any, name: str, value: Any) -> None:
    def apply() -> None:
        actual = settle(owner)
        if not isinstance(actual, Instance) or getattr(actual.cls.members.get(name), "how", None) == "property":
            raise Refused(f"cannot set `{name}` on {describe(actual)}; a filter keeps its state in `memory`")
        if actual.cls.members.get(FROZEN):
            raise Refused(f"cannot set `{name}` on a frozen dataclass")
        actual.attributes.items = {**actual.attributes.items, name: value}

    machine().attempt(apply)
