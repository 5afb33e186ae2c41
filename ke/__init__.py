"""Kalman Evolve. `ke.load` gives a fitted filter to use in a program."""

import os
from typing import TYPE_CHECKING

from ke.errors import InputError, Refused

if TYPE_CHECKING:
    from ke.filters.live import Filter

__all__ = ["InputError", "Refused", "load"]


def load(path: str | os.PathLike) -> "Filter":
    """The filter in a checkpoint of `kf`, `okf`, `ke` or `oke`, or one of `ke.zoo.names()`."""
    # Imported here, so that the command line can answer --help without loading torch.
    from ke import zoo
    from ke.filters.live import Filter
    from ke.training.checkpoints import read_filter

    is_name = isinstance(path, str) and path.isidentifier() and not os.path.isfile(path)
    return Filter(zoo._fitted(str(path)) if is_name else read_filter(path))
