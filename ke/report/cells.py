"""Sorts runs into cells. The runs of a cell were fitted on the same data and tested on the same tracks."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ke.report.runs import Run
from ke.selection.rows import PLAIN, TEXTBOOK_ROWS

ORDER = (*PLAIN, *TEXTBOOK_ROWS, "paper_unfitted", "paper", "lstm", "kalmannet", "ke", "oke")


def rank(method: str) -> int:
    return ORDER.index(method) if method in ORDER else len(ORDER)


@dataclass(frozen=True, eq=False)
class Entry:
    """A row of a cell's table."""

    label: str
    method: str
    run: Run

    @property
    def row(self) -> dict[str, Any]:
        return self.run.results["rows"][self.method]

    @property
    def rmse(self) -> float:
        """Or the score, where truth is lacking. Infinite for a filter that was refused."""
        return self.row.get(self.run.measure.lower(), math.inf)

    @property
    def is_scored(self) -> bool:
        return "refused" not in self.row


@dataclass(frozen=True, eq=False)
class Cell:
    benchmark: str
    task: str
    fitted_on: str
    train_tracks: int
    tracks_tested: str  # the error of the first row, which tells one test split from another
    runs: list[Run]

    @property
    def title(self) -> str:
        return f"{self.benchmark}, {self.task}" + f", fitted on {self.fitted_on}" * (self.fitted_on != self.benchmark)

    @property
    def measure(self) -> str:
        return self.runs[0].measure

    @cached_property
    def entries(self) -> list[Entry]:
        """The table's rows. A baseline that is equal in several runs appears once; other repeats name their folder."""
        found: dict[tuple[str, str], tuple[str, Run]] = {}
        for run in sorted(self.runs, key=lambda run: not run.evidence):
            for method, row in run.rows.items():
                shared = method in (*PLAIN, *TEXTBOOK_ROWS) and "refused" not in row
                found.setdefault((method, f"{row[run.measure.lower()]:.6g}" if shared else run.name), (method, run))
        counts = Counter(method for method, _ in found)
        return [
            Entry(f"{method} ({run.name})" if counts[method] > 1 else method, method, run)
            for method, run in sorted(found.values(), key=lambda pair: rank(pair[0]))
        ]

    @property
    def reference(self) -> Entry:
        """What the studies measure against: okf, or else kf, or else the first with a score."""
        scored = [entry for entry in self.entries if entry.is_scored]
        return min(scored, key=lambda entry: {"okf": 0, "kf": 1}.get(entry.method, 2))

    @property
    def best_plain(self) -> Entry:
        """What the table's gains are over: the reference, unless another plain filter beats it."""
        plain = [entry for entry in self.entries if entry.method in PLAIN and entry.is_scored]
        return min([self.reference, *plain], key=lambda entry: entry.rmse)

    def rmses(self, method: str) -> list[float]:
        return [entry.rmse for entry in self.entries if entry.method == method and entry.is_scored]

    def gain(self, rmse: float, over: Entry | None = None) -> float | None:
        reference = (over or self.reference).rmse
        return 1 - rmse / reference if reference else None


def cells_of(runs: list[Run]) -> list[Cell]:
    grouped: dict[tuple[str, str, str, int, str], list[Run]] = defaultdict(list)
    for run in runs:
        results, size = run.results, run.evidence.get("train_tracks", 0)
        benchmark, fitted_on = results["benchmark"], results.get("fitted_on", results["benchmark"])
        tested = f"{Entry('', min(run.rows, key=rank), run).rmse:.9g}"
        grouped[benchmark, results["task"], fitted_on, size if fitted_on == benchmark else 0, tested].append(run)
    order = sorted(grouped, key=lambda key: (key[0], key[1] != "se", *key[2:]))
    return [Cell(*key, grouped[key]) for key in order]


def by_training_size(cells: list[Cell]) -> list[list[Cell]]:
    """For each test split, the cells that were fitted on its own benchmark, smallest first."""
    series: dict[tuple, list[Cell]] = defaultdict(list)
    for cell in cells:
        if cell.fitted_on == cell.benchmark:
            series[cell.benchmark, cell.task, cell.tracks_tested].append(cell)
    return list(series.values())


def methods_of(cells: list[Cell]) -> list[str]:
    return sorted({entry.method: None for cell in cells for entry in cell.entries if entry.is_scored}, key=rank)


def paired_z(entry: Entry, other: Entry) -> float | None:
    """As in ke.filters.metrics.compare, but across runs. Positive where `entry` is better."""
    ours, theirs = (one.run.evidence.get("squared_errors", {}).get(one.method) for one in (entry, other))
    if ours is None or theirs is None:
        return entry.row.get("z") if entry.row.get("versus") == other.method else None
    saved, steps = np.subtract(theirs, ours), np.array(entry.run.evidence["steps"])
    spread = np.linalg.norm(saved - steps * saved.sum() / steps.sum())
    return float(saved.sum() / spread * math.sqrt(1 - 1 / len(steps))) if spread and len(steps) > 1 else None
