"""What the commands share: a parser with short errors, and run folders."""

import contextlib
import itertools
import os
import re
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from jsonargparse import set_parsing_settings
from lightning.pytorch.cli import LightningArgumentParser

from ke.cli.short_forms import names
from ke.errors import InputError

# Otherwise a free-form setting, which may come from a stranger's checkpoint, could instantiate any class.
set_parsing_settings(instantiate_subclass_spec_in_any=False)


class Parser(LightningArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Raises the cause alone, without pages of usage."""
        if re.search(r"required.*\bdata\b|\bdata\b.*required|key .data.:.*class_path", message, re.DOTALL):
            message = f"name the data with --benchmark, one of {', '.join(names('benchmarks'))}"
        raise InputError(" ".join(message.split()))


def new_folder(*words: str) -> Path:
    stem = "-".join([*words, time.strftime("%Y%m%d-%H%M%S")])
    folders = (Path("runs", f"{stem}-{i}" if i > 1 else stem) for i in itertools.count(1))
    return next(folder for folder in folders if not folder.exists())


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


@contextlib.contextmanager
def held(folder: Path) -> Iterator[None]:
    """Locks the folder against a second run, if its file system has locks. The lock ends if the process dies."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another run is still writing to {folder}") from None
        except OSError:
            pass
        yield
    finally:
        with contextlib.suppress(OSError):  # a forked child may still have the handle
            fcntl.flock(handle, fcntl.LOCK_UN)
        os.close(handle)
