"""How soon a search gains, what a second worker adds, and how long a large filter takes to fit.

python -m tests.speed.search sooner [--revision 9522319]
python -m tests.speed.search workers [-- FLAGS OF fit]
python -m tests.speed.search fitting --source FILTER.py --path data/reference [--revision 9522319]
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import torch

from tests.speed.trees import ROOT, checked_out, python

GAIN, SEEDS, PATIENCE = 0.16, 5, 150  # on validation, over OKF; and seconds
ROUNDS = 3
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
# From the source's text to the end of eight iterations, on one thread. 9522319 has the same parts by other names.
FITTING = """
import os, sys, time, torch
from ke.data.doppler import Doppler
torch.set_num_threads(1)
benchmark, source = Doppler("free", path=sys.argv[2]), open(sys.argv[1]).read()
system, splits = benchmark.system, (benchmark.splits.train, benchmark.splits.validation)
if not os.path.exists("evolution/evaluator.py"):
    from evolution.judge import Judge, Trial
    scorer = Judge(*(Trial(system, "nsp", tracks) for tracks in splits), 300, "auto", 8)
    noise = scorer.least_squares
else:
    from evolution.evaluator import Dataset, Evaluator, HeldOut
    scorer = Evaluator(HeldOut(*(Dataset(system, "nsp", tracks) for tracks in splits)), 300, "auto", 8)
    noise = scorer.prior.least_squares
bfgs = next(module.BFGS for name, module in sys.modules.items() if name.endswith("fitting.bfgs"))
steps, step = [], bfgs.step
bfgs.converged, bfgs.step = False, lambda *arguments: steps.append(1) or step(*arguments)
start = time.perf_counter()
fitted = scorer.fitted(scorer.draft(source, noise))
print(time.perf_counter() - start, len(steps), scorer.rmse(fitted, scorer.train))
"""


def attempts(folder):
    path = folder / "attempts.jsonl"
    return list(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else []


def has_gained(folder):
    errors = [attempt["validation_rmse"] for attempt in attempts(folder) if attempt["status"] == "scored"]
    if not errors:
        return False
    start = torch.load(folder / "checkpoints" / "last.ckpt", weights_only=True)["search"]["start"]
    return min(errors) <= (1 - GAIN) * start["validation_rmse"]


def seconds_to_gain(tree, seed):
    """From the command's start until such a candidate is in the log. The quick start gets more cycles if need be."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as temporary:
        folder, start, count = Path(temporary, "run"), time.perf_counter(), 0
        flags = "--config", "quickstart", "--seed", seed, "--trainer.max_epochs", -1, "--out", folder
        with python(tree, "train.py", "fit", *flags, **QUIET) as process:
            try:
                while (seconds := time.perf_counter() - start) < PATIENCE:
                    assert process.poll() is None, "the search has failed"
                    if count < (count := len(attempts(folder))) and has_gained(folder):
                        return seconds
                    time.sleep(0.2)
            finally:
                process.kill()
                time.sleep(1)  # for its workers to end
    return math.inf


def sooner(options):
    with checked_out(options.revision) as other:
        pairs = []
        for seed in range(SEEDS):
            pairs.append([seconds_to_gain(tree, seed) for tree in (other, ROOT)])
            print(f"seed {seed}: {pairs[-1][0]:.1f} s at {options.revision}, {pairs[-1][1]:.1f} s here", flush=True)
    old, new = map(statistics.median, zip(*pairs, strict=True))
    print(f"medians: {old:.1f} s and {new:.1f} s, {old / new:.2f} times sooner")


def searched(*flags):
    """The seconds of the whole command, the resources that it used, and what it found."""
    with tempfile.TemporaryDirectory() as temporary:
        folder, start = Path(temporary, "run"), time.perf_counter()
        with python(ROOT, "train.py", "fit", *flags, "--out", folder, **QUIET) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert not status, "the search has failed"
        return time.perf_counter() - start, usage, (attempts(folder), (folder / "best_filter.py").read_text())


def workers(options):
    """By turns, since a shared machine drifts. Its cores may also slow each other, which the busy ones tell apart."""
    flags, ratios = options.flags or ["--benchmark", "lidar"], []
    for _ in range(ROUNDS):
        (one, _, found), (two, usage, same) = (searched(*flags, "--model.workers", count) for count in (1, 2))
        assert found == same, "the results differ"
        ratios.append(one / two)
        busy = (usage.ru_utime + usage.ru_stime) / two
        print(
            f"{one:.1f} s with one worker, {two:.1f} s with two on {busy:.2f} busy cores: {one / two:.2f}", flush=True
        )
    print(f"median: {statistics.median(ratios):.2f} times as fast, with the same attempts and the same winner")


def fitting(options):
    seconds = []
    with checked_out(options.revision) as other:
        for name, tree in {options.revision: other, "here": ROOT}.items():
            process = python(
                tree, "-c", FITTING, options.source.resolve(), options.path.resolve(), stdout=subprocess.PIPE
            )
            took, iterations, rmse = map(float, process.communicate()[0].split())
            print(f"{name}: {took:.1f} s for {iterations:.0f} iterations, to a train RMSE of {rmse:.2f}", flush=True)
            seconds.append(took)
    print(f"{seconds[0] / seconds[1]:.1f} times as fast")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(required=True)
    own = {command: commands.add_parser(command.__name__) for command in (sooner, workers, fitting)}
    for command, subparser in own.items():
        subparser.set_defaults(command=command)
    for command in (sooner, fitting):
        own[command].add_argument("--revision", default="9522319")
    own[workers].add_argument("flags", nargs="*")
    own[fitting].add_argument("--source", type=Path, required=True, help="a filter for doppler_free, nsp")
    own[fitting].add_argument("--path", type=Path, required=True, help="the reference tracks")
    options = parser.parse_args()
    options.command(options)
