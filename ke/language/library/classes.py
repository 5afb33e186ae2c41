"""The library's ways to make, copy and recognise the classes of a filter."""

import functools
from typing import Any

import numpy as np

from ke.errors import Refused
from ke.language.arrays import DTYPES, Array, Form, Kind, from_number, settle
from ke.language.calls import FROZEN, call, field_values, get_attribute
from ke.language.convert import iterate, plain
from ke.language.library.registry import LIBRARY, define, function
from ke.language.machine import machine
from ke.language.objects import (
    UNBOUND,
    Class,
    Decorated,
    Dict,
    Eigenvalues,
    Function,
    Instance,
    List,
    Native,
    Record,
    Super,
    Unusable,
    describe,
    record_type,
)

_FIELDS = "the fields"  # a member of a dataclass, under a name that the source cannot spell
_SET_LATER = Decorated("set later", Unusable("a field that has no value yet"))

define("builtins", "object", Unusable("the type object"))
define("abc", "ABC", LIBRARY["builtins.object"])
function("abc", "abstractmethod")(lambda method: method)
for _name in ("staticmethod", "classmethod", "property"):
    function("builtins", _name)(functools.partial(Decorated, _name))


@function("builtins", "super")
def super_(cls: Any, instance: Any, /) -> Super:
    cls, instance = settle(cls), settle(instance)
    if not isinstance(instance, Instance) or cls not in instance.cls.lineage:
        raise Refused("super() is supported in the methods of an instance only")
    return Super(cls, instance)


@function("collections", "namedtuple")
def namedtuple(typename: Any, field_names: Any, *, defaults: Any = ()) -> type:
    names = plain(field_names)
    fields = names.replace(",", " ").split() if isinstance(names, str) else names
    machine().spend(10)
    return record_type("record", fields, dict(zip(reversed(fields), reversed(list(iterate(defaults))), strict=False)))


@function("types", "SimpleNamespace")
def simple_namespace(**attributes: Any) -> Instance:
    return Instance(Class("namespace", {}), Dict(attributes))


@function("dataclasses", "dataclass")
def dataclass(cls: Any = None, /, *, frozen: Any = False, slots: Any = False, eq: Any = True) -> Any:
    if cls is None:
        return Native("dataclass", functools.partial(dataclass, frozen=frozen))
    fields: dict[str, Any] = {}  # with their defaults
    for base in reversed(cls.lineage[1:]):
        fields |= base.members.get(_FIELDS, {})
    fields |= {name: cls.members.get(name, UNBOUND) for name in cls.annotated}
    machine().spend(len(fields))
    if any(isinstance(value, (List, Dict)) or getattr(value, "form", None) is Form.ARRAY for value in fields.values()):
        raise Refused("a dataclass takes no mutable default: use default_factory")
    names = tuple(name for name, default in fields.items() if default is not _SET_LATER)
    defaults = {name: default for name, default in fields.items() if default is not UNBOUND}
    has_post_init = "__post_init__" in cls.members

    def initialise(instance: Instance, /, *args: Any, **kwargs: Any) -> None:
        instance.attributes.items = instance.attributes.items | field_values(names, defaults, args, kwargs)
        if has_post_init:
            call(get_attribute(instance, "__post_init__"))

    cls.own.setdefault("__init__", Function("__init__", (), 0, initialise))
    cls.own.update({_FIELDS: fields, FROZEN: plain(frozen)})
    return cls


@function("dataclasses", "field")
def field(*, default_factory: Any = None, init: Any = True, repr: Any = True, **default: Any) -> Any:
    if not plain(init):
        if default or default_factory is not None:
            raise Refused("a field with init=False takes no default here")
        return _SET_LATER
    if default_factory is None and default.keys() == {"default"}:
        return default["default"]
    if default_factory is None or default:
        raise Refused("a field takes `default` or `default_factory` alone")
    return Decorated("default_factory", default_factory)


@function("dataclasses", "replace")
def replace(obj: Any, /, **changes: Any) -> Any:
    cls = settle(obj).cls
    kept = {
        name: get_attribute(obj, name) for name, default in cls.members[_FIELDS].items() if default is not _SET_LATER
    }
    return call(cls, **kept | changes)


@function("dataclasses", "astuple")
def astuple(obj: Any) -> tuple:
    return tuple(copy(get_attribute(obj, name)) for name in settle(obj).cls.members[_FIELDS])


@function("copy", "copy deepcopy")
def copy(x: Any) -> Any:
    x = settle(x)
    if not isinstance(x, (int, float, Array)):
        raise Refused("only numbers and arrays can be copied in this way")
    return x.copy(x.form) if isinstance(x, Array) else x


_REAL_TYPES: dict[str, type] = {
    f"builtins.{kind.__name__}": kind for kind in (bool, int, float, str, tuple, list, dict)
}
_REAL_TYPES |= {f"numpy.{name}": getattr(np, name) for name in "ndarray number floating integer float64 bool_".split()}


def _possible_types(value: Any) -> list[type]:
    """The types that the value may have in Python."""
    if isinstance(value, (int, float, Array)):
        array = from_number(value)
        python: list[type] = [int, float] if array.kind == Kind.NUMBER else [DTYPES[array.kind]]
        numpy: list[type] = [np.dtype(kind).type for kind in python]
        forms = {Form.PYTHON_SCALAR: python, Form.NUMPY_SCALAR: numpy, Form.EITHER_SCALAR: python + numpy}
        return forms.get(array.form, [np.ndarray])
    if isinstance(value, Unusable):
        raise Refused(f"cannot test the type of {value.what}")
    containers: dict[type, type] = {List: list, Dict: dict, Eigenvalues: np.ndarray}
    return [containers.get(type(value), type(value))]


@function("builtins", "isinstance")
def isinstance_(value: Any, kinds: Any, /) -> bool:
    value, kinds = settle(value), settle(kinds)
    real = []
    for kind in map(settle, iterate(kinds)) if isinstance(kinds, tuple) else [kinds]:
        if isinstance(kind, Class):
            if isinstance(value, Instance) and kind in value.cls.lineage:
                return True
        elif isinstance(kind, type) and issubclass(kind, Record):
            real.append(kind)
        elif matches := [known for name, known in _REAL_TYPES.items() if LIBRARY[name] is kind]:
            real += matches
        else:
            raise Refused(f"isinstance does not support {describe(kind)}")
    answers = {issubclass(possible, tuple(real)) for possible in _possible_types(value)}
    if len(answers) > 1:
        raise Refused("the type of this number depends on the data")
    return answers.pop()


@function("numpy", "isscalar")
def isscalar(element: Any) -> bool:
    return all(issubclass(kind, (int, float, str, np.generic)) for kind in _possible_types(settle(element)))
