"""How large a filter may be. Work is counted and not timed, so a source gets the same verdict on every machine."""

import math
from collections.abc import Iterable

from ke.errors import Refused

SOURCE_CHARACTERS = 30_000
SYNTAX_NODES = 12_000
NESTING = 100  # of the syntax tree; much deeper, and Python cannot write it back as text
ELEMENTS = 4096  # in one array or list
DIMENSIONS = 6
INTEGER_BITS = 256
CALL_DEPTH = 24
DATA_DEPENDENT_ROUNDS = 64  # of one loop whose end depends on the data
ROUNDS_BEFORE_BREAK = 100  # the same, for a long `for` loop that can exit early
INTEGER_CASES = 16  # of a size or a slice that depends on the data
MASK_CASES = 6  # elements in a mask used as an index, since each possible mask is traced separately
WORK = 110_000  # a unit is about one syntax node interpreted


class TooLarge(Refused):
    """A limit was exceeded. Unlike other refusals, this applies even on a path that the data may never take."""


def check_size(shape: Iterable[int]) -> None:
    shape = tuple(shape)
    if len(shape) > DIMENSIONS:
        raise TooLarge(f"an array is too large: the limit is {DIMENSIONS} axes")
    if math.prod(max(abs(side), 1) for side in shape) > ELEMENTS:
        raise TooLarge(f"a value of shape {shape} is too large: the limit is {ELEMENTS} elements")
