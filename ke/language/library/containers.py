"""The methods of lists, dicts, tuples and texts."""

import ast
from typing import Any

from ke.errors import Refused
from ke.language.convert import as_int, iterate, lift, plain, truth
from ke.language.items import sequence_index
from ke.language.library.python_builtins import dict_, sorted_, sum_
from ke.language.library.registry import ATTRIBUTES, method
from ke.language.machine import machine
from ke.language.objects import Dict, List, Record, Stream
from ke.language.operators import operate


@method(List, "extend")
def extend(items: List, more: Any) -> None:
    items.items = (*items.items, *iterate(more))


method(List, "append")(lambda items, item: extend(items, (item,)))
method(List, "copy")(lambda items: List(items.items, items.maxlen))


@method(List, "insert")
def insert(items: List, index: Any, item: Any) -> None:
    items.items = (*items.items[: as_int(index)], item, *items.items[as_int(index) :])


@method(List, "pop")
def pop(items: List, index: Any = -1) -> Any:
    remaining = list(items.items)
    item = remaining.pop(sequence_index(index, len(remaining)))
    items.items = remaining
    return item


method(List, "popleft")(lambda items: pop(items, 0))


@method(List, "appendleft")
def appendleft(items: List, item: Any) -> None:
    items.items = (item, *items.items)[: items.maxlen]


@method(List, "remove")
def remove(items: List, item: Any) -> None:
    pop(items, index(items, item))


@method(List, "clear")
def clear(items: List) -> None:
    items.items = ()


@method(List, "reverse")
def reverse(items: List) -> None:
    items.items = items.items[::-1]


@method(List, "sort")
def sort(items: List, *, key: Any = None, reverse: Any = False) -> None:
    items.items = sorted_(items, key=key, reverse=reverse).items


@method(List, "index")
@method(tuple, "index")
def index(items: Any, item: Any) -> Any:
    for i, other in enumerate(iterate(items)):
        if other is item or machine().decide(truth(operate(ast.Eq, other, item))):
            return i
    return machine().raise_if(True, ValueError, "the item is not in the sequence")


@method(List, "count")
@method(tuple, "count")
def count(items: Any, item: Any) -> Any:
    return sum_(tuple(operate(ast.In, item, (other,)) for other in iterate(items)))


method(Dict, "get")(lambda items, key, default=None: items.items.get(plain(key, "a key"), default))
method(Dict, "keys")(lambda items: Stream(lambda: iter(items.items), once=False))
method(Dict, "values")(lambda items: Stream(lambda: iter(items.items.values()), once=False))
method(Dict, "items")(lambda items: Stream(lambda: iter(items.items.items()), once=False))
method(Dict, "copy")(lambda items: Dict(items.items, items.default_factory))


@method(Dict, "update")
def update(items: Dict, pairs: Any = (), /, **more: Any) -> None:
    items.items = items.items | dict_(pairs, **more).items


@method(Dict, "setdefault")
def setdefault(items: Dict, key: Any, default: Any = None) -> Any:
    remaining = items.items
    value = remaining.setdefault(plain(key, "a key"), default)
    items.items = remaining
    return value


@method(Dict, "pop")
def pop_key(items: Dict, key: Any, *default: Any) -> Any:
    remaining = items.items
    value = remaining.pop(plain(key, "a key"), *default)
    items.items = remaining
    return value


@method(Record, "_replace")
def replace(record: Record, **changes: Any) -> Record:
    if not changes.keys() <= set(record.fields):
        raise Refused(f"expected the fields {', '.join(record.fields)}")
    return type(record)(changes.get(name, value) for name, value in zip(record.fields, record, strict=True))


method(Record, "_asdict")(lambda record: Dict(dict(zip(record.fields, record, strict=True))))
ATTRIBUTES[Record, "_fields"] = lambda record: record.fields


def _text_method(name: str) -> None:
    method(str, name)(lambda text, *args: lift(getattr(plain(text), name)(*plain(args))))


for _name in ("startswith", "endswith", "lower", "upper", "strip", "split"):
    _text_method(_name)
