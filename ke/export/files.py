"""Saves an export atomically, without overwriting anything that would be lost."""

import itertools
import os
import shutil
from pathlib import Path

from ke.atomic import replacing
from ke.errors import InputError

_NEEDED = {"numpy.py", "math.py", "copy.py", "warnings.py", "math.h", "string.h"}


def check_target(path: Path, checkpoint: str) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError(f"--out must name a file, and {path} is a {'folder' if os.path.isdir(path) else 'device'}")
    same = os.path.exists(path) and os.path.exists(checkpoint) and path.samefile(checkpoint)
    if same or path.suffix.lower() == ".ckpt":
        raise InputError(f"--out must not name a checkpoint, as {path} does")
    if path.name in _NEEDED:
        raise InputError(f"a file named {path.name} would hide the one that the export needs: choose another name")


def save(path: Path, text: str) -> None:
    """Writes the file. An existing one with other content is kept, with a number in its name."""
    with replacing(path) as draft:
        draft.write_bytes(text.encode())
        if path.exists() and path.read_bytes() != text.encode():
            numbered = (path.with_suffix(f".{i}{path.suffix}") for i in itertools.count(1))
            kept = shutil.copy2(path, next(name for name in numbered if not os.path.lexists(name)))
            print(f"The earlier {path.name} is now {kept}.")
