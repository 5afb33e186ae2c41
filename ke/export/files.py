"""Saving an export, whole or not at all, and over nothing that would be lost."""

import itertools
import os
import shutil
import tempfile
from pathlib import Path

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
    """A file of that name with other content is kept, with a number in its name."""
    target, data = Path(os.path.realpath(path)), text.encode()
    try:
        if target.exists() and target.read_bytes() == data:
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".export-", dir=target.parent) as folder:
            draft = Path(folder, "new")
            draft.write_bytes(data)
            if target.exists():
                numbered = (target.with_suffix(f".{i}{target.suffix}") for i in itertools.count(1))
                kept = next(name for name in numbered if not os.path.lexists(name))
                os.replace(shutil.copy2(target, Path(folder, "old")), kept)
                print(f"The earlier {target.name} is now {kept}.")
            draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
