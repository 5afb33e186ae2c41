"""Run the paper's comparison and studies, and write their report. Run it again to go on where it stopped."""

import argparse
from pathlib import Path
from typing import Any

from ke.cli.reproduce.budget import STUDIES, Budget, read_budget
from ke.cli.reproduce.plan import BENCHMARKS, plan
from ke.cli.short_forms import names, seed, takes_proposer
from ke.errors import InputError


def add_flags(parser: argparse.ArgumentParser) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    budgets = ", ".join(names("budgets"))
    parser.add_argument("--budget", default="small", metavar="NAME", help=f"{budgets} or a file (default: small)")
    parser.add_argument("--benchmark", choices=BENCHMARKS, metavar="NAME", help="default: all", **several)
    parser.add_argument("--task", choices=["se", "nsp"], help="default: both", **several)
    parser.add_argument("--method", choices=names("methods"), metavar="NAME", help="default: all", **several)
    parser.add_argument("--seed", type=seed, metavar="N", help="default: 0", **several)
    parser.add_argument("--study", choices=[*STUDIES, "none"], help="default: all", **several)
    parser.add_argument("--proposer", choices=names("proposers"), help="what writes the searches' candidates")
    parser.add_argument(
        "--datasets", type=Path, metavar="DIR", help="the folder with MOT20/, NCLT/ and reference/ (default: data)"
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="runs at once (default: one a core, up to 16)")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: runs/reproduce-BUDGET")


def run(flags: argparse.Namespace) -> None:
    if flags.datasets and not flags.datasets.is_dir():
        raise InputError(f"--datasets: there is no folder {flags.datasets}")
    datasets = flags.datasets or Path("data")
    choices = flags.benchmark or BENCHMARKS, flags.task or ["se", "nsp"], flags.seed or [0]
    benchmarks, tasks, seeds = (list(dict.fromkeys(chosen)) for chosen in choices)
    planned = plan(_chosen(read_budget(flags.budget), flags), benchmarks, tasks, seeds, datasets)

    from ke.cli.reproduce.reproduction import reproduce
    from ke.cli.reproduce.runner import Runner

    at_once = 1 if flags.proposer == "vllm" and flags.jobs is None else flags.jobs  # an engine takes an entire GPU
    out = flags.out or Path("runs", f"reproduce-{Path(flags.budget).stem}")
    reproduce(planned, Runner.on_this_machine(out, at_once), datasets)


def _chosen(budget: Budget, flags: argparse.Namespace) -> Budget:
    proposer = ["--proposer", flags.proposer] * bool(flags.proposer)
    methods = {
        name: proposer * takes_proposer(name) + budget.flags.get(name, []) for name in flags.method or budget.flags
    }
    return Budget(methods, {name: cells for name, cells in budget.studies.items() if name in (flags.study or STUDIES)})
