"""Runs a search on each log with each seed, and makes the table."""

import json
import statistics
from collections import Counter
from typing import NamedTuple

from ke.atomic import write_atomically
from ke.cli.field.logs import Logs
from ke.cli.reproduce import processes
from ke.cli.reproduce.plan import Job, class_of
from ke.cli.reproduce.runner import Runner
from ke.errors import InputError
from ke.selection.rows import SHIPPABLE

_METHOD = "oke"


class Outcome(NamedTuple):
    errors: dict[str, float]  # on test, by row
    choice: str
    seconds: float

    @property
    def regret(self) -> float:
        """The error of what was shipped over that of the best row."""
        shipped, best = self.errors.get(_METHOD, float("inf")), min(self.errors.values())
        return 1.0 if shipped == best else shipped / best if best else float("inf")


def benchmark(logs: Logs, left_out: dict[str, str], seeds: list[int], settings: list[str], runner: Runner) -> None:
    reasons = [f"{name} is left out: {reason}" for name, reason in left_out.items()]
    if not logs:
        raise InputError("; ".join(["there is no log with truth to run", *reasons]))
    jobs = {
        (name, seed): Job(f"{name}-seed{seed}", _METHOD, ["fit", *flags, "--seed", str(seed), *settings])
        for seed in seeds
        for name, flags in logs.items()
    }
    processes.preload([class_of(_METHOD).rpartition(".")[0]])
    with runner.stoppable():
        runner.run(list(jobs.values()))
    outcomes: dict[str, list[Outcome]] = {}
    for (name, _), job in jobs.items():
        if runner.finished(job):
            outcomes.setdefault(name, []).append(_outcome(runner, job))
    if outcomes:
        write_atomically(runner.out / "table.md", f"{table(outcomes)}\n".encode())
        print(f"\n{table(outcomes)}\n")
    print(*reasons, sep="\n", end="\n" * bool(reasons))
    runner.end_if_failed()


def _outcome(runner: Runner, job: Job) -> Outcome:
    results = json.loads((runner.out / job.name / "results.json").read_bytes())
    errors = {name: row["rmse"] for name, row in results["rows"].items() if "rmse" in row}
    return Outcome(errors, results["recommendation"]["choice"], runner.seconds(job))


def table(outcomes: dict[str, list[Outcome]]) -> str:
    """In Markdown, with the median over the seeds of each figure."""
    lines, regrets = [["log", *SHIPPABLE, "shipped", "which", "regret", "seconds"]], {}
    for name, runs in outcomes.items():
        errors = ([run.errors[row] for run in runs if row in run.errors] for row in (*SHIPPABLE, _METHOD))
        choices = Counter(run.choice for run in runs).most_common()
        which = ", ".join(choice + f" ({count})" * (len(choices) > 1) for choice, count in choices)
        regrets[name] = statistics.median(run.regret for run in runs)
        figures = [f"{statistics.median(values):.4g}" if values else "" for values in errors]
        seconds = statistics.median(run.seconds for run in runs)
        lines.append([name, *figures, which, f"{regrets[name]:.2f}", f"{seconds:.0f}"])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    rows = [f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines]
    worst, mean = max(regrets, key=regrets.__getitem__), statistics.geometric_mean(regrets.values())
    summary = f"Regret is {mean:.3f} in the geometric mean, and at most {regrets[worst]:.2f}, on {worst}."
    return "\n".join([*rows, "", summary])
