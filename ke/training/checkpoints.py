"""Reading the filters in a checkpoint, once its contents have been checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import Any

from ke.checkpoint_file import KEY, check_format, open_checkpoint
from ke.errors import InputError, Refused
from ke.filters.fitted import Fitted
from ke.training.integrity import check_candidates, check_contents


def read_checkpoint(path: str | PathLike) -> dict[str, Any]:
    checkpoint = open_checkpoint(path)
    _check(checkpoint, str(path))
    return checkpoint


def read_filter(path: str | PathLike) -> Fitted:
    checkpoint = read_checkpoint(path)
    method, filters = checkpoint[KEY]["method"], checkpoint[KEY]["filters"]
    if method not in filters:
        what = f"a network ({method}), which has no filter step" if checkpoint["state_dict"] else "no finished filter"
        raise InputError(f"{path} holds {what}")
    return Fitted.from_dict(filters[method])


def our_part(checkpoint: Any) -> dict[str, Any]:
    """Of a checkpoint that Lightning has read for a module, which will use the other filters in it too."""
    check_format(checkpoint, "the checkpoint")
    _check(checkpoint, "the checkpoint")
    with damage_reported():
        check_candidates(checkpoint, Fitted.from_dict(checkpoint[KEY]["filters"]["kf"]).system)
    return checkpoint[KEY]


def _check(checkpoint: dict[str, Any], name: str) -> None:
    with damage_reported(name):
        try:
            check_contents(checkpoint, checkpoint[KEY])
        except Refused as refusal:
            raise Refused(f"{refusal.reason} (in a filter of {name})", refusal.line) from None


@contextmanager
def damage_reported(name: str = "the checkpoint") -> Iterator[None]:
    """Around code that takes a checkpoint apart. It is a decorator too."""
    try:
        yield
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{name} is damaged: it lacks {str(error)[:100]}") from error
    except (AttributeError, IndexError, OverflowError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged: {ascii(str(error))[1:-1][:200]}") from error
