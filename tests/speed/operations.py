"""Counts the torch engine's operations in a value and gradient, and finds the width from which a GPU can repay them.

python -m tests.speed.operations [--path data/reference]
"""

import argparse
import time
from functools import partial
from pathlib import Path

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from ke import zoo
from ke.data.lidar import Lidar
from ke.filters.dataset import Dataset
from ke.filters.kalman import KALMAN_STEP
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner

RELEASED = yaml.safe_load(Path(__file__).with_name("released_lidar_nsp.yaml").read_text())
FILTERS = {
    "the Kalman step": RELEASED | {"source": KALMAN_STEP["nsp"]},
    "lidar_nsp of 9522319": RELEASED,
    "lidar_nsp": zoo.entry("lidar_nsp"),
}


class Counter(TorchDispatchMode):
    """Views and the reverse pass count too."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


def a_pass(entry, dataset, engine):
    """A function that finds the value, and the gradient in the noise and the constants."""
    runner = Runner(entry["source"], dataset, engine=engine, free=True)
    values = entry["Q"], entry["R"], entry["P0"], [], [number.value for number in runner.numbers]
    *noise, constants = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values)
    _ = dataset.sequences  # laid out once for all filters
    return lambda: runner.mean_squared_error(dataset, Parameters(*noise), constants).backward()


def operations(work):
    with Counter() as counter:
        work()
    return counter.count


def seconds(work, repeats):
    """The least CPU time."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--path", help="the reference tracks; simulated if not given")
    benchmark = Lidar(path=parser.parse_args().path)
    torch.set_num_threads(1)
    tracks = benchmark.splits.train
    # On two tracks the arithmetic is next to nothing, so what is left is the host's overhead.
    full, narrow = (
        Dataset(benchmark.system, "nsp", part) for part in (tracks, tracks.select([tracks.lengths.argmax(), 0]))
    )
    rows, longest = len(tracks.states), int(tracks.lengths.max())
    print(f"{len(tracks)} tracks, {rows} rows, the longest of {longest}\n")
    print("| filter | operations | torch, ms | host, µs an operation | fused, µs a row | rows a time step that match |")
    print("|---" * 6 + "|")
    for name, entry in FILTERS.items():
        work = partial(a_pass, entry)
        batched, overhead = work(full, "torch"), work(narrow, "torch")
        host, fused = seconds(overhead, 5), seconds(work(full, "fused"), 30) / rows
        figures = f"{operations(batched):,} | {1e3 * seconds(batched, 2):.0f} | {1e6 * host / operations(overhead):.1f}"
        print(f"| {name} | {figures} | {1e6 * fused:.2f} | {host / longest / fused:,.0f} |")


if __name__ == "__main__":
    main()
