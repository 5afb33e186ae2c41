"""Kalman Evolve. `ke.load` gives a fitted filter to use in a program."""

import os
import sys
from typing import TYPE_CHECKING

if sys.version_info < (3, 11):  # noqa: UP036 (a checkout is run without pip's check)
    sys.exit(f"error: Kalman Evolve needs Python 3.11 or newer, and {sys.executable} is {sys.version.split()[0]}")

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
