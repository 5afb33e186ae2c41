"""Reads run folders. One from an earlier version may lack a file or a figure, and the page then leaves that out."""

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ke.errors import InputError
from ke.training.results import FORMAT, is_by_likelihood

_ATTEMPT_KEYS = ("id", "status", "train_rmse", "validation_rmse", "size")


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    results: dict[str, Any]
    evidence: dict[str, Any]
    attempts: list[dict[str, Any]]

    @property
    def measure(self) -> str:
        """What its rows are ranked by. In lower case, it is the key of that figure."""
        return "score" if is_by_likelihood(self.results) else "RMSE"

    @property
    def rows(self) -> dict[str, Any]:
        """Without `obs` where that has no score."""
        return {
            name: row for name, row in self.results["rows"].items() if row.keys() & {self.measure.lower(), "refused"}
        }


def read_runs(paths: list[Path]) -> list[Run]:
    """Each path is a run folder, or a folder with run folders somewhere in it."""
    folders = list(dict.fromkeys(folder.resolve() for path in paths for folder in _folders(path)))
    root = Path(os.path.commonpath([folder.parent for folder in folders]))
    return [_read(folder, folder.relative_to(root).as_posix()) for folder in folders]


def read_timings(paths: list[Path]) -> list[dict[str, Any]]:
    """The step timings that `reproduce` has measured."""
    files = [path / "timing.json" for path in paths]
    return [row for file in files if file.is_file() for row in _json(file).get("rows", [])]


def _folders(path: Path) -> list[Path]:
    if path.is_file() and path.name == "results.json":
        return [path.parent]
    if not path.is_dir():
        raise InputError(f"{path} is not a run folder")
    found = [path / "results.json"] if (path / "results.json").is_file() else sorted(path.rglob("results.json"))
    if not found:
        raise InputError(f"there is no results.json in {path} or below it: has the run finished?")
    return [file.parent for file in found]


def _read(folder: Path, name: str) -> Run:
    results, evidence = _json(folder / "results.json"), folder / "evidence.json"
    rows = results.get("rows")
    named = isinstance(results.get("benchmark"), str) and results.get("task") in ("se", "nsp")
    if not (named and isinstance(rows, dict) and all(map(_is_row, rows.values())) and _has_figures(results)):
        raise InputError(f"{folder / 'results.json'} is damaged: it needs a benchmark, a task and rows with an rmse")
    return Run(name, results, _json(evidence) if evidence.is_file() else {}, _attempts(folder / "attempts.jsonl"))


def _is_row(row: Any) -> bool:
    return isinstance(row, dict) and ("refused" in row or isinstance(row.get("score", row.get("rmse")), (int, float)))


def _has_figures(results: dict[str, Any]) -> bool:
    return "obs" in results["rows"] or is_by_likelihood(results)


def _json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} is not a file of Kalman Evolve")
    if content["format"] > FORMAT:
        raise InputError(
            f"{path} has format {content['format']}, and this version reads up to {FORMAT}: please upgrade"
        )
    return content


def _attempts(path: Path) -> list[dict[str, Any]]:
    attempts = []
    for line in path.read_bytes().splitlines() if path.is_file() else []:
        try:
            attempt = json.loads(line)
            attempts.append({key: attempt[key] for key in _ATTEMPT_KEYS})
        except (ValueError, KeyError, TypeError):  # a run that was killed may leave half a line
            continue
    return attempts
