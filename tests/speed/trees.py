"""This tree, and that of an earlier revision to compare it with."""

import contextlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def checked_out(revision):
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", tree], check=True)
        yield Path(tree)


def python(tree, *arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, **options)
