"""Which commands make up a reproduction."""

import itertools
from dataclasses import dataclass, field, replace
from pathlib import Path

import yaml

from ke.cli.reproduce.budget import Budget
from ke.cli.short_forms import shipped
from ke.selection.rows import PLAIN, TEXTBOOK_ROWS

DOPPLER = ("doppler_toy", "doppler_close", "doppler_const_v", "doppler_const_a", "doppler_free")
REAL = {"mot": "MOT20", "nclt": "NCLT"}  # with their folders
BENCHMARKS = ("lidar", *DOPPLER, *REAL)
SIZES = (20, 50, 100, 200, 500, 1000)
_PRINTED = {("mot", "nsp"), ("doppler_free", "se"), ("doppler_free", "nsp")}


@dataclass(frozen=True)
class Job:
    name: str  # its folder, relative to the reproduction's
    method: str
    words: list[str]  # the command, without --out
    tests: "Job | None" = None  # the job whose checkpoint it needs


@dataclass
class Plan:
    jobs: list[Job] = field(default_factory=list)
    timed: list[Job] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)  # benchmarks whose data is not there


def class_of(method: str) -> str:
    return yaml.safe_load(shipped("methods", method).read_bytes())["model"]["class_path"]


def plan(budget: Budget, benchmarks: list[str], tasks: list[str], seeds: list[int], datasets: Path) -> Plan:
    planned = Plan(lacking=[name for name in benchmarks if name in REAL and not (datasets / REAL[name]).is_dir()])
    present, studies = [name for name in benchmarks if name not in planned.lacking], []
    for seed, benchmark, task, method in itertools.product(seeds, present, tasks, budget.flags):
        cell, has_seed = (benchmark, task, method), method not in (*PLAIN, *TEXTBOOK_ROWS, "paper")
        if (benchmark, task) == ("mot", "se") or (method == "paper" and (benchmark, task) not in _PRINTED):
            continue
        if seed != seeds[0] and not has_seed:
            continue
        words = ["fit", "--method", method, "--benchmark", benchmark, "--task", task, *["--seed", str(seed)] * has_seed]
        name = f"{benchmark}-{task}-{method}" + f"-seed{seed}" * has_seed
        job = Job(f"cells/{name}", method, [*words, *_data(benchmark, datasets), *budget.flags[method]])
        planned.jobs.append(job)
        if budget.studies_cell("time", *cell) and seed == seeds[0]:
            planned.timed.append(job)
        if budget.studies_cell("size", *cell) and benchmark not in REAL:
            for size in SIZES:
                words = [*job.words, "--data.train_tracks", str(size)]
                studies.append(replace(job, name=f"size/{name}-{size}", words=words))
        if budget.studies_cell("transfer", *cell) and benchmark in DOPPLER:
            for other in (other for other in present if other in DOPPLER and other != benchmark):
                words = ["test", "--benchmark", other, *_data(other, datasets), "--trainer.logger", "false"]
                unused = ["--data.train_tracks", "1", "--data.validation_tracks", "1"]  # saves simulating them
                studies.append(Job(f"transfer/{name}-on-{other}", method, [*words, *unused], tests=job))
    planned.jobs += sorted(studies, key=lambda job: job.tests is not None)
    return planned


def _data(benchmark: str, datasets: Path) -> list[str]:
    """A simulated benchmark reads saved tracks if there are any."""
    path = datasets / REAL.get(benchmark, f"reference/{benchmark}.npz")
    return ["--data.path", str(path)] if path.exists() else []
