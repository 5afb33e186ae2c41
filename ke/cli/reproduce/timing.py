"""Time a step for each method. All are measured in one process, so that their ratios mean something."""

import functools
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
import yaml

from ke.filters.dataset import Dataset
from ke.filters.tracks import Tracks
from ke.training.module import FilterModule

FORMAT = 1
_TRACKS, _STEPS = 200, 500
_SECONDS = 0.3  # spent on repeats; the fastest repeat counts


@torch.no_grad()
def write_timings(out: Path, runs: list[str]) -> None:
    rows = []
    for run in runs:
        config = yaml.safe_load((out / run / "config.yaml").read_bytes())
        name, test = _test_tracks(json.dumps(config["data"]))
        module = resolve_name(config["model"]["class_path"]).load_from_checkpoint(
            out / run / "checkpoints" / "best.ckpt", map_location="cpu", weights_only=True
        )
        samples = {"batched": test, "alone": test.select([int(test.lengths.argmax())])}
        for engine, estimate in _ways_to_run(module.eval(), Dataset(module.system, module.task, test)):
            row = {"benchmark": name, "task": module.task, "method": module.method, "engine": engine}
            for key, tracks in samples.items():
                row[key] = _microseconds_a_step(estimate, Dataset(module.system, module.task, tracks))
            rows.append(row)
    (out / "timing.json").write_text(json.dumps({"format": FORMAT, "runs": runs, "rows": rows}, indent=2) + "\n")


@functools.lru_cache(maxsize=1)
def _test_tracks(settings: str) -> tuple[str, Tracks]:
    data = json.loads(settings)
    benchmark = resolve_name(data["class_path"])(**data["init_args"])
    test = benchmark.splits.test
    return benchmark.name, test.select(range(min(len(test), _TRACKS))).head(_STEPS)


def _ways_to_run(module: FilterModule, dataset: Dataset) -> Iterator[tuple[str, Callable[[Dataset], Any]]]:
    """Each engine to time, with its function. A filter also runs on torch, for a fair comparison with a network."""
    fitted = module.filters.get(module.method)
    if fitted is None:
        yield "torch", functools.partial(module.estimates, module.method)
        return
    runners = fitted.uncalibrated().runner(dataset, "auto"), fitted.uncalibrated().runner(dataset, "torch")
    for name, runner in {runner.name: runner for runner in runners}.items():
        yield name, functools.partial(runner.estimate, parameters=fitted.parameters)


def _microseconds_a_step(estimate: Callable[[Dataset], Any], dataset: Dataset) -> float:
    times: list[float] = []
    while len(times) < 3 or sum(times) - max(times) < _SECONDS:  # the slowest may include compilation
        began = time.perf_counter()
        estimate(dataset)
        times.append(time.perf_counter() - began)
    return 1e6 * min(times) / len(dataset.tracks.states)
