"""Reading, writing and deleting container[index], for any container."""

from typing import Any

from ke.errors import Refused
from ke.language import indexing
from ke.language.arrays import Array, Form, Kind, settle
from ke.language.calls import call
from ke.language.convert import as_array, iterate, plain
from ke.language.machine import machine
from ke.language.objects import Dict, Eigenvalues, Indexer, List, describe


def get_item(container: Any, index: Any) -> Any:
    def apply() -> Any:
        actual = settle(container)
        if isinstance(actual, Array) and actual.form in (Form.PYTHON_SCALAR, Form.EITHER_SCALAR):
            raise Refused("this may be a Python number, which cannot be indexed")
        if isinstance(actual, (Array, Eigenvalues)):
            return indexing.get_item(as_array(actual), index)
        if isinstance(actual, Indexer):
            return actual.get(index)
        if isinstance(actual, Dict):
            key = plain(index, "a key")
            if key not in actual.items and actual.default_factory is not None:
                made = call(actual.default_factory)
                actual.items = {**actual.items, key: made}
            machine().raise_if(key not in actual.items, KeyError, repr(key))
            return actual.items[key]
        if not isinstance(actual, (tuple, List, range, str)):
            raise Refused(f"cannot index {describe(actual)}")
        items = actual.items if isinstance(actual, List) else actual
        place = sequence_index(index, len(items))
        if isinstance(place, slice) and not isinstance(items, range):
            machine().spend(len(items) // 100)
        return List(items[place]) if isinstance(actual, List) and isinstance(place, slice) else items[place]

    return machine().attempt(apply)


def set_item(container: Any, index: Any, value: Any) -> None:
    def apply() -> None:
        actual = settle(container)
        if isinstance(actual, (Array, Eigenvalues)):
            indexing.set_item(as_array(actual), index, value)
        elif isinstance(actual, Indexer) and actual.set:
            actual.set(index, value)
        elif isinstance(actual, Dict):
            actual.items = {**actual.items, plain(index, "a key"): value}
        elif isinstance(actual, List):
            items = list(actual.items)
            place = sequence_index(index, len(items))
            items[place] = list(iterate(value)) if isinstance(place, slice) else value
            actual.items = items
        else:
            raise Refused(f"cannot assign to an item of {describe(actual)}")

    machine().attempt(apply)


def delete_item(container: Any, index: Any) -> None:
    actual = settle(container)
    if isinstance(actual, Dict):
        remaining = actual.items
        del remaining[plain(index, "a key")]
        actual.items = remaining
    elif isinstance(actual, List):
        items = list(actual.items)
        del items[sequence_index(index, len(items))]
        actual.items = items
    else:
        raise Refused(f"cannot delete an item of {describe(actual)}")


def sequence_index(index: Any, length: int) -> Any:
    index = settle(index)
    if isinstance(index, Array) and index.kind == Kind.BOOL and index.form is not Form.PYTHON_SCALAR:
        raise Refused("a NumPy boolean is not an index: convert it with int()")
    if isinstance(index, Array) and index.kind == Kind.INT and index.ndim == 0 and index.values is None:
        return int(indexing.decided(index, length))
    place = plain(index, "an index")
    if isinstance(place, int):
        machine().raise_if(not -length <= place < length, IndexError, "an index is out of bounds")
    return place
