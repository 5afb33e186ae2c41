"""A reproduction from its plan to its report."""

import json
from pathlib import Path

from ke.cli.reproduce import processes
from ke.cli.reproduce.plan import REAL, Plan, class_of
from ke.cli.reproduce.runner import Runner
from ke.errors import InputError
from ke.report.cells import by_training_size, cells_of
from ke.report.page import write_report
from ke.report.runs import read_runs
from ke.report.tables import overview


def reproduce(plan: Plan, runner: Runner, datasets: Path) -> None:
    lacking = [
        f"{name} is left out, as there is no {datasets / REAL[name]}: see `python train.py download --help`."
        for name in plan.lacking
    ]
    if not plan.jobs:
        raise InputError(" ".join(lacking) or "no cell has that benchmark, task and method")
    print(*lacking, sep="\n", end="\n" * bool(lacking))
    processes.preload({class_of(job.method).rpartition(".")[0] for job in plan.jobs})
    with runner.stoppable():
        runner.run(plan.jobs)
        _time(runner, [job.name for job in plan.timed if runner.finished(job)])
    if any(runner.finished(job) for job in plan.jobs):
        _report(runner.out)
    print(*lacking, sep="\n", end="\n" * bool(lacking))
    runner.end_if_failed()


def _time(runner: Runner, runs: list[str]) -> None:
    """Times the fitted methods. It runs last and alone, so that no other run disturbs it."""
    out = runner.out
    try:
        measured = json.loads((out / "timing.json").read_bytes())["runs"]
    except (OSError, ValueError):
        measured = []
    if set(runs) <= set(measured):
        return
    runs = sorted({*runs, *(run for run in measured if (out / run / "results.json").exists())})
    print(f"Timing {len(runs)} runs.", flush=True)
    process = processes.start(_write_timings, (out, runs), out / "log.txt", threads=1)
    process.join()
    if process.exitcode:
        runner.failures["timing"] = processes.cause_of_failure(process, out / "log.txt")


def _write_timings(out: Path, runs: list[str]) -> None:
    from ke.cli.reproduce.timing import write_timings

    write_timings(out, runs)


def _report(out: Path) -> None:
    table = overview([sizes[-1] for sizes in by_training_size(cells_of(read_runs([out])))])
    lines = [table.header, *([cell.text for cell in row] for row in table.rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    print("\nTest RMSE")
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())
    sections = write_report([out], out / "report.html")
    print(f"\nThe report is {out / 'report.html'}.")

    from ke.report.files import log_alone

    log_alone(out, sections)
