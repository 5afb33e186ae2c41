"""Joining and splitting arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ke.errors import Refused
from ke.language import indexing, limits
from ke.language.arrays import Array, settle
from ke.language.convert import as_array, iterate, plain
from ke.language.library.creation import arange, asarray
from ke.language.library.registry import define, function, numpy
from ke.language.machine import machine
from ke.language.objects import Indexer, List, Stream


def _joined(parts: Any, join: Callable[[list[np.ndarray]], np.ndarray]) -> Array:
    if isinstance(settle(parts), Stream):
        raise Refused("NumPy joins a list or a tuple of arrays, not an iterator")
    arrays = [as_array(part) for part in iterate(parts)]
    machine().spend(5)
    limits.check_size([sum(array.size for array in arrays)])
    return Array.of(join([array.refs for array in arrays]), max(array.kind for array in arrays))


@numpy("concatenate concat")
def concatenate(arrays: Any, axis: Any = 0) -> Array:
    return _joined(arrays, lambda refs: np.concatenate(refs, plain(axis)))


numpy("stack")(lambda arrays, axis=0: _joined(arrays, lambda refs: np.stack(refs, plain(axis))))
for _name in ("hstack", "vstack", "dstack", "column_stack"):
    numpy(_name)(partial(_joined, join=getattr(np, _name)))


@numpy("append")
def append(arr: Any, values: Any, axis: Any = None) -> Array:
    return _joined((arr, values), lambda refs: np.append(refs[0], refs[1], plain(axis)))


@numpy("insert")
def insert(arr: Any, obj: Any, values: Any, axis: Any = None) -> Array:
    arr = as_array(arr)
    inserted = indexing.converted(values, arr).refs
    return arr.rearranged(lambda refs: np.insert(refs, plain(obj, "an index"), inserted, plain(axis)))


@numpy("block")
def block(arrays: Any) -> Array:
    leaves: list[Array] = []

    def nested(value: Any) -> Any:
        if isinstance(settle(value), List):
            return [nested(item) for item in iterate(value)]
        leaves.append(as_array(value))
        machine().spend(len(leaves) // 20)
        limits.check_size([sum(leaf.size for leaf in leaves)])
        return leaves[-1].refs

    return Array.of(np.block(nested(arrays)), max(leaf.kind for leaf in leaves))


@function("scipy.linalg", "block_diag")
def block_diag(*arrs: Any) -> Array:
    machine().spend(20 * len(arrs))
    limits.check_size(np.sum([np.atleast_2d(as_array(a).places).shape for a in arrs], axis=0))
    return _joined(arrs, lambda refs: scipy.linalg.block_diag(*refs))


@function("scipy.linalg", "toeplitz")
def toeplitz(c: Any, r: Any = None) -> Array:
    limits.check_size([as_array(c).size, as_array(c if r is None else r).size])
    return _joined((c, c if r is None else r), lambda refs: scipy.linalg.toeplitz(*map(np.ravel, refs)))


def _concatenator(real: Any) -> Indexer:
    def get(index: Any) -> Array:
        def expanded(part: Any) -> Any:
            return arange(part.start or 0, part.stop, part.step or 1) if isinstance(part, slice) else part

        parts = index if isinstance(index, tuple) else (index,)
        return _joined(tuple(map(expanded, parts)), lambda refs: real[tuple(refs)])

    return Indexer(get)


define("numpy", "r_", _concatenator(np.r_))
define("numpy", "c_", _concatenator(np.c_))
define("numpy", "s_", Indexer(lambda index: index))


def _splitter(name: str) -> None:
    @numpy(name)
    def split(ary: Any, indices_or_sections: Any, **options: Any) -> List:
        cuts, settings = plain(indices_or_sections, "a split"), {key: plain(value) for key, value in options.items()}
        limits.check_size([cuts] if isinstance(cuts, int) else [])
        machine().spend(abs(cuts) if isinstance(cuts, int) else len(cuts))
        ary = asarray(ary)
        return List(map(ary.over, getattr(np, name)(ary.places, cuts, **settings)))


for _name in ("split", "array_split", "hsplit", "vsplit"):
    _splitter(_name)
