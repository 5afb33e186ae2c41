"""Times the ways of tests.speed.engines in this tree and in a git revision.

The two take turns call by call, so that a machine whose speed drifts slows both alike.

python -m tests.speed.against REVISION [--seconds 15] [--path data/reference]
"""

import argparse
import statistics
import subprocess
import time
from pathlib import Path

from tests.speed.trees import ROOT, checked_out, python

# Runs a tree's own benchmark, but makes each call only when it is told to. Its table is discarded.
STEPPED = """
import io, sys
from tests.speed import engines

def stepped(work, repeats, timed=engines.timed):
    print(sys._getframe(1).f_locals["name"], file=sys.__stdout__, flush=True)
    while input() == "again":
        seconds, result = timed(work, 1)
        print(seconds, file=sys.__stdout__, flush=True)
    return seconds, result

engines.timed, sys.stdout = stepped, io.StringIO()
engines.main()
"""


def started(tree, flags):
    return python(tree, "-c", STEPPED, "--skip-okf-package", *flags, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


def answer(process, order):
    process.stdin.write(f"{order}\n".encode())
    process.stdin.flush()
    return process.stdout.readline().decode().strip()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--seconds", type=float, default=15, help="for each way")
    parser.add_argument("--path", type=Path, help="the reference tracks; simulated if not given")
    options = parser.parse_args()
    flags = ["--path", str(options.path.resolve())] if options.path else []
    with checked_out(options.revision) as other:
        print(f"| way | median seconds at {options.revision} | here | median ratio |\n|---|---|---|---|")
        with started(other, flags) as there, started(ROOT, flags) as here:
            names = {process.stdout.readline().decode().strip() for process in (there, here)}
            while names != {""}:
                assert len(names) == 1, f"the trees time different things: {names}"
                pairs, end = [], time.perf_counter() + options.seconds
                while time.perf_counter() < end:
                    pairs.append([float(answer(process, "again")) for process in (there, here)])
                old, new, ratio = map(statistics.median, (*zip(*pairs, strict=True), [b / a for a, b in pairs]))
                print(f"| {names.pop()} | {old:.4f} | {new:.4f} | {ratio:.2f} |", flush=True)
                names = {answer(process, "next") for process in (there, here)}


if __name__ == "__main__":
    main()
