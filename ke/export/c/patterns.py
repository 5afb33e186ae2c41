"""Finds the regular patterns in which loops can walk over an array."""

from collections.abc import Callable, Iterator

import numpy as np

from ke.export.c.syntax import INDICES


def index(places: np.ndarray) -> str | None:
    """The places as a formula in the loops' indices, such as `4 * i + j + 2`, if there is one."""
    first = int(places.flat[0])
    strides = [int(np.diff(places, axis=axis).flat[0]) if side > 1 else 0 for axis, side in enumerate(places.shape)]
    if not np.array_equal(places, first + sum(map(np.multiply, strides, np.indices(places.shape)))):
        return None
    terms = [
        name if stride == 1 else f"{stride} * {name}" for name, stride in zip(INDICES, strides, strict=False) if stride
    ]
    return " + ".join([*terms, str(first)] if first or not terms else terms).replace("+ -", "- ")


def without_repeats(refs: np.ndarray) -> np.ndarray:
    """The array, cut to length 1 on each axis along which nothing changes."""
    for axis in range(refs.ndim):
        if (refs == (first := refs.take([0], axis))).all():
            refs = first
    return refs


def blocks(refs: np.ndarray, wanted: np.ndarray, origin: Callable[[int], object]) -> Iterator[np.ndarray]:
    """Yields the places of rectangles and diagonals, each from one origin, that cover a matrix's wanted elements."""
    wanted, grid = wanted.copy(), np.arange(refs.size).reshape(refs.shape)

    def regular(places: np.ndarray) -> bool:
        chosen = refs.flat[places]
        return bool(wanted.flat[places].all() and len(set(map(origin, chosen.flat))) == 1 and index(chosen))

    def longest(places: np.ndarray) -> int:
        return next((count for count in range(1, len(places)) if not regular(places[: count + 1])), len(places))

    for row, column in np.argwhere(wanted):
        if wanted[row, column]:
            rest = grid[row:, column:]
            rectangle = rest[:, : longest(rest[0])]
            rectangle, diagonal = rectangle[: longest(rectangle)], rest.diagonal()[: longest(rest.diagonal())]
            places = max(rectangle, diagonal, key=np.size).squeeze()
            wanted.flat[places] = False
            yield places
