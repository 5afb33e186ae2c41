"""How time and memory grow: a pass and a command at ten times the data, a set the size of MOT20, and many candidates.

python -m tests.speed.scaling {steps,command,large,candidates} [--count 10000]
"""

import argparse
import resource
import time

import numpy as np
import torch

from baselines.okf import converged_okf
from evolution.evaluator import Evaluator, Terms
from ke.data.lidar import Lidar
from ke.data.mot import MOT
from ke.data.tracks import Tracks
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares
from ke.selection.held_out import HeldOut
from tests.problems import kalman_with
from tests.speed.engines import gradient, timed
from tests.speed.search import searched


def peak(usage=None):
    return f"peak {(usage or resource.getrusage(resource.RUSAGE_SELF)).ru_maxrss / 1024:.0f} MB"


def boxes(count, steps):
    """A Kalman filter and a dataset on wandering boxes, read to the nearest pixel."""
    rng, pairs = np.random.default_rng(0), []
    for _ in range(count):
        velocity = rng.normal(0, 0.1, (steps, 2)).cumsum(0)
        states = np.hstack([velocity.cumsum(0), 100 + rng.normal(0, 0.2, (steps, 2)).cumsum(0), velocity])
        pairs.append((states, states[:, :4].round()))
    tracks = Tracks.from_arrays(pairs)
    kf = Fitted(KALMAN_STEP["nsp"], least_squares(MOT.system, tracks), MOT.system, "nsp")
    return kf, Dataset(MOT.system, "nsp", tracks)


def steps(_):
    def seconds(count, length):
        kf, dataset = boxes(count, length)
        engine = kf.runner(dataset, "fused")
        return timed(lambda: gradient(engine, dataset, kf.parameters), 8)[0]

    base = seconds(400, 300)
    print(f"ten times the tracks: {seconds(4000, 300) / base:.1f} times the time")
    print(f"ten times the length: {seconds(400, 3000) / base:.1f} times the time")


def command(_):
    """The quick start with one worker, so that one process holds everything."""
    for times in (1, 10):
        sizes = {"train": 1200, "validation": 300, "test": 500}
        flags = [f"--data.{split}_tracks={count * times}" for split, count in sizes.items()]
        seconds, usage, _ = searched(*flags, "--config", "quickstart", "--model.workers", 1)
        print(f"{sum(sizes.values()) * times} tracks: {seconds:.0f} s, {peak(usage)}", flush=True)


def large(_):
    kf, dataset = boxes(434, 3000)
    took, (_, curve) = timed(lambda: converged_okf(kf, dataset, HeldOut(dataset, dataset), "fused"), 1)
    print(f"OKF on {len(dataset.tracks.states)} steps: {len(curve) - 1} iterations, {took:.0f} s, {peak()}")


def candidates(count):
    """Each has its own code, so each is traced, compiled and scored."""
    benchmark, start = Lidar(train_tracks=40, validation_tracks=8, test_tracks=1), time.perf_counter()
    system, splits = benchmark.system, benchmark.splits
    evaluator = Evaluator(
        HeldOut(Dataset(system, "se", splits.train), Dataset(system, "se", splits.validation)), 8, "fused", 0
    )
    noise = least_squares(system, splits.train)
    for i in range(1, count + 1):
        evaluator.assess(kalman_with(f"R = R * {1 + i / count}"), Terms(noise))
        if i % (count // 10) == 0:
            print(f"{i} candidates, {time.perf_counter() - start:.0f} s, {peak()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    measures = {measure.__name__: measure for measure in (steps, command, large, candidates)}
    parser.add_argument("what", choices=measures)
    parser.add_argument("--count", type=int, default=10_000)
    options = parser.parse_args()
    torch.set_num_threads(1)
    measures[options.what](options.count)
