"""`score`: filters in files, on a benchmark's test split."""

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from ke.cli.common import Parser, make_folder, new_folder
from ke.cli.flags import data_flags
from ke.data.benchmark import Benchmark
from ke.engines.choice import EngineName, device_for
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates, Fitted
from ke.language.files import read_source
from ke.report.evidence import write_evidence
from ke.training.checkpoints import read_checkpoint, read_filter
from ke.training.results import scores, table, write_results


def score(short: argparse.Namespace, rest: list[str]) -> None:
    saved = read_filter(short.ckpt_path) if short.ckpt_path else None
    task = short.task or (saved and saved.task)
    if not task:
        raise InputError("score needs --task se or --task nsp, because a filter is written for one of them")
    checkpoint = read_checkpoint(short.ckpt_path) if saved else None
    benchmark = _benchmark(data_flags(short.benchmark, checkpoint) + rest)
    benchmark.follow(checkpoint)
    benchmark.check_task(task)
    if saved and (difference := saved.system.difference(benchmark.system)):
        raise InputError(f"{short.ckpt_path} was not fitted for {benchmark.name}: {difference}")
    print(benchmark.splits.note)
    folder = short.out or new_folder(benchmark.name, task, "score")
    make_folder(folder)

    system = benchmark.system
    engine_name: EngineName = short.engine or "auto"
    test = benchmark.splits.from_start.get("test", benchmark.splits.test)
    device = device_for(engine_name, test.lengths, "cuda" if torch.cuda.is_available() else "cpu")
    dataset = Dataset(system, task, test.to(device))
    kf = Fitted.kalman(system, task, benchmark.splits.train)
    outcomes: dict[str, Estimates | Refused] = {}
    engines: dict[str, str] = {}
    filters: dict[str, Fitted] = {}
    for name, path in {"kf": None, **_named(short.filters)}.items():
        try:
            fitted = replace((saved or kf).uncalibrated(), source=read_source(path), system=system) if path else kf
            runner = fitted.runner(dataset, engine_name)
            outcomes[name], engines[name] = fitted.estimates(dataset, runner), runner.name
            filters[name] = fitted
        except Refused as refusal:
            outcomes[name] = refusal

    rows, losses = scores(dataset, outcomes, "kf", filters)
    for name, used in engines.items():
        rows[name]["engine"] = used
        if engine_name == "fused" != used:
            rows[name]["note"] = "run by torch, as the fused engine lacks one of its operations"
    noise = str(short.ckpt_path) if saved else "kf" if system.by_likelihood else "least squares"
    results = {"benchmark": benchmark.name, "task": task, "data": benchmark.splits.note, "noise": noise, "rows": rows}
    path = write_results(folder, results)
    scored = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, Estimates)}
    write_evidence(folder, dataset, scored, losses, {"train_tracks": len(benchmark.splits.train)})
    print(f"\n{table(results)}\n\nQ, R and P0 of the files' filters are from {noise}. The results are in {path}.")


def _benchmark(flags: list[str]) -> Benchmark:
    parser = Parser()
    parser.add_argument("--config", action="config")
    parser.add_subclass_arguments(Benchmark, "data", required=True)
    return parser.instantiate(parser.parse_args(flags))["data"]


def _named(paths: list[Path]) -> dict[str, Path]:
    """Rows are named by stem. Where that name is taken, the full path tells them apart."""
    named: dict[str, Path] = {}
    for path in dict.fromkeys(paths):
        named[str(path) if path.stem in ("obs", "kf", *named) else path.stem] = path
    return named
