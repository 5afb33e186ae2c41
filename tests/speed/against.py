"""Runs tests.speed.engines in this tree and in a git revision by turns, and compares their shortest times.

python -m tests.speed.against REVISION [--rounds 3] [--path data/reference]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def seconds_in(tree, flags):
    command = [sys.executable, "-m", "tests.speed.engines", "--skip-okf-package", *flags]
    table = subprocess.check_output(command, cwd=tree, env=os.environ | {"PYTHONPATH": str(tree)}, text=True)
    return {way: float(seconds) for way, seconds in re.findall(r"^\| (.+?) \| ([\d.]+) \|", table, re.MULTILINE)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--path", type=Path, help="the reference tracks; simulated if not given")
    options = parser.parse_args()
    flags = ["--path", str(options.path.resolve())] if options.path else []
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", options.revision], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        rounds = [(seconds_in(other, flags), seconds_in(ROOT, flags)) for _ in range(options.rounds)]
    print(f"| way | seconds at {options.revision} | seconds here | here over there |\n|---|---|---|---|")
    for way in rounds[0][1]:
        there, here = (min(times[way] for times in tree) for tree in zip(*rounds, strict=True))
        print(f"| {way} | {there:.4f} | {here:.4f} | {here / there:.2f} |")


if __name__ == "__main__":
    main()
