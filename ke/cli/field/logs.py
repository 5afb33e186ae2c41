"""Finds the logs with truth in a folder."""

from pathlib import Path

from ke.data.logs.problem import read_problem
from ke.errors import InputError

Logs = dict[str, list[str]]  # by name, the flags that give `fit` the data and the task

_PUBLIC = {"NCLT": ("nclt", "se"), "MOT17": ("mot", "nsp")}  # by folder, the benchmark and the task


def find_logs(folder: Path, datasets: Path, only: list[str] | None = None) -> tuple[Logs, dict[str, str]]:
    """The logs, and for each that is left out the reason. A log is named after its problem file."""
    logs: Logs = {}
    left_out: dict[str, str] = {}
    for path in sorted([*folder.rglob("*.yaml"), *folder.rglob("*.yml")]):
        name = path.relative_to(folder).with_suffix("").as_posix()
        try:
            logs[name] = _flags(path)
        except InputError as error:
            left_out[name] = str(error).removeprefix(str(path)).lstrip(": ")
    for name, (benchmark, task) in _PUBLIC.items():
        if (datasets / name).is_dir():
            logs[name] = ["--benchmark", benchmark, "--data.path", str(datasets / name), "--task", task]
        else:
            left_out[name] = f"there is no {datasets / name}"
    wanted = {name for name in (*logs, *left_out) if not only or any(text in name for text in only)}
    return {n: logs[n] for n in logs if n in wanted}, {n: left_out[n] for n in left_out if n in wanted}


def _flags(path: Path) -> list[str]:
    problem = read_problem(str(path))
    if not problem.truth:
        raise InputError("it has no truth")
    task = "nsp" if problem.truth_beside == problem.observed else "se"  # then only a prediction can be wrong
    return ["--benchmark", "custom", "--data.path", str(_data_of(path)), "--data.problem", str(path), "--task", task]


def _data_of(problem: Path) -> Path:
    """The file or folder beside it that has its name, or else the name `tracks`, or else all that is beside it."""
    beside = sorted(path for path in problem.parent.iterdir() if path.suffix not in (".yaml", ".yml", ".py", ".md"))
    return next((path for name in (problem.stem, "tracks") for path in beside if path.stem == name), problem.parent)
