"""Kalman Evolve. `ke.load` gives a fitted filter to use in a program."""

from os import PathLike
from typing import TYPE_CHECKING

from ke.errors import InputError, Refused

if TYPE_CHECKING:
    from ke.filtering.online import Filter

__all__ = ["InputError", "Refused", "load"]


def load(path: str | PathLike) -> "Filter":
    """The filter in a checkpoint of `kf`, `okf`, `ke` or `oke`."""
    # Imported here, so that the command line can answer --help without loading torch.
    from ke.filtering.online import Filter
    from ke.training.checkpoints import read_filter

    return Filter(read_filter(path))
