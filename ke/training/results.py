"""results.json, and the table that shows it."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ke.atomic import write_atomically
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates
from ke.filters.metrics import compare, consistency, quantiles, summarize, units_of

FORMAT = 1
Row = dict[str, Any]
PLAIN = ("obs", "kf", "okf")  # what needs no search, from simple to complex
TEXTBOOK_ROWS = ("robust", "imm")


def score_rows(dataset: Dataset, outcomes: Mapping[str, Estimates | Refused], reference: str) -> dict[str, Row]:
    """A row for `obs` and one for each method's estimates, compared with the reference method's.

    Where a simpler filter beats the reference, a gain over that would flatter, so `over_plain` has the one that counts.
    """
    if not len(dataset.rows):
        raise InputError("the test split has no step with a known true position")
    units = units_of(dataset)
    outcomes = {"obs": Estimates(dataset.latest_measurements()), **outcomes}
    errors = {name: dataset.squared_errors(value.x) for name, value in outcomes.items() if isinstance(value, Estimates)}
    simpler = [name for name in reversed(PLAIN[: PLAIN.index(reference) + 1]) if name in errors]
    plain = min(simpler, key=lambda name: errors[name].sum().item())
    rows: dict[str, Row] = {}
    for name, outcome in outcomes.items():
        if isinstance(outcome, Refused):
            rows[name] = {"refused": str(outcome)}
            continue
        row: Row = summarize(errors[name], units)
        if reference in errors and name not in (reference, "obs"):
            row |= {"versus": reference, **compare(errors[name], errors[reference], units)}
        if name not in simpler and plain != reference:
            row["over_plain"] = {"versus": plain, **compare(errors[name], errors[plain], units)}
        row["quantiles"] = quantiles(errors[name])
        if outcome.P is not None:
            row["covariance"] = consistency(dataset, outcome.x, outcome.P)
        rows[name] = row
    return rows


def write_results(folder: Path, results: dict[str, Any]) -> Path:
    return write_keeping(
        folder / "results.json", json.dumps({"format": FORMAT, **results}, indent=2, allow_nan=False) + "\n"
    )


def write_keeping(path: Path, text: str) -> Path:
    """A file of that name with other content is kept, with a number in its name."""
    if path.exists() and path.read_bytes() != text.encode():
        kept = next(name for i in itertools.count(1) if not (name := path.with_suffix(f".{i}{path.suffix}")).exists())
        write_atomically(kept, path.read_bytes())  # not moved, or a crash could leave a run without its config
        print(f"The earlier {path.name} is now {kept}.")
    write_atomically(path, text.encode())
    return path


def as_shown(rows: dict[str, Row]) -> dict[str, Row]:
    """With gains over the best plain filter alone, if that is not the reference."""
    if not any("over_plain" in row for row in rows.values()):
        return rows
    bare = {name: {k: v for k, v in row.items() if k not in ("versus", "gain", "z")} for name, row in rows.items()}
    return {name: row | row.get("over_plain", {}) for name, row in bare.items()}


def table(results: dict[str, Any]) -> str:
    rows = as_shown(results["rows"])
    versus = next((f" over {row['versus']}" for row in rows.values() if "versus" in row), "")
    columns = {"rmse": ("RMSE", ".6g"), "stderr": ("± stderr", ".3g"), "mean_error": ("mean error", ".6g")}
    if versus:
        columns |= {"gain": (f"gain{versus}", "+.2%"), "z": ("z", "+.1f")}
    names = max(map(len, [*rows, "method"]))
    widths = [max(len(title), 8) + 2 for title, _ in columns.values()]

    def line(name: str, cells: list[str]) -> str:
        return name.ljust(names) + "".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True))

    lines = [f"{results['benchmark']}, {results['task']}, test split", line("method", [c[0] for c in columns.values()])]
    for name, row in rows.items():
        if "refused" in row:
            lines.append(f"{name.ljust(names)}  refused: {row['refused']}")
        else:
            cells = ["" if row.get(key) is None else format(row[key], style) for key, (_, style) in columns.items()]
            lines.append(f"{line(name, cells)}  {row.get('note', '')}".rstrip())
    lines += [f"{name} {row['choice']}." for name, row in rows.items() if "choice" in row]
    return "\n".join(lines + _model_constants(rows))


def as_cost(share: float) -> str:
    """Of removing a departure. Beyond that the filter has broken, and by how much says nothing."""
    return f"{share:+.2%}" if share < 2 else "> +200%"


def _model_constants(rows: dict[str, Row]) -> list[str]:
    fitted = {name: row["model_constants"] for name, row in rows.items() if "model_constants" in row}
    lines = ["", "The model's constants:", "".join(f"{title:>11}" for title in ("written", *fitted)) + "  line"]
    for changes in zip(*fitted.values(), strict=True):
        values, code = [changes[0]["written"], *(change["fitted"] for change in changes)], changes[0]["code"]
        code = "".join(letter if letter.isprintable() else " " for letter in code[:80])
        lines.append("".join(f"{value:11.5g}" for value in values) + f"  {changes[0]['line']:>4}  {code}")
    return lines if fitted else []
