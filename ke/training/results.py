"""results.json, and the table that shows it."""

import itertools
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ke.atomic import write_atomically
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates, Fitted
from ke.filters.forecasts import Forecasts
from ke.filters.metrics import compare, consistency, quantiles, summarize, summarize_logs
from ke.filters.units import Units
from ke.selection.rows import PLAIN

FORMAT = 2
Row = dict[str, Any]
# A table's columns where truth is lacking, each with its title and its format.
WITHOUT_TRUTH = {
    "score": ("score", ".5g"),
    "stderr": ("± stderr", ".3g"),
    "prediction_error": ("prediction error", ".4g"),
    "median_prediction_error": ("median", ".4g"),
    "autocorrelation": ("autocorr.", "+.2f"),
    "white": ("white", ""),
    "rmse": ("RMSE", ".4g"),
}
SCORE = "The score is the spread that the next measurement's likelihood stands for: lower is better. It is no RMSE."


class Scores(NamedTuple):
    rows: dict[str, Row]
    losses: dict[str, Tensor]  # at each scored row, on the CPU


def scores(
    dataset: Dataset, outcomes: Mapping[str, Estimates | Refused], reference: str, filters: Mapping[str, Fitted]
) -> Scores:
    """A row for each method's estimates, compared with the reference method's, and with truth one for `obs`.

    Where a simpler filter beats the reference, a gain over that would flatter, so `over_plain` has the one that counts.
    """
    if not len(dataset.rows):
        raise InputError("the test split has no step with a known true position")
    units, are_logs = Units.of(dataset), dataset.system.by_likelihood
    rows: dict[str, Row] = {}
    losses: dict[str, Tensor] = {}
    if not are_logs:
        outcomes = {"obs": Estimates(dataset.latest_measurements()), **outcomes}
    elif obs := _by_little_truth(dataset, dataset.latest_measurements()):
        rows["obs"] = obs
    for name, outcome in outcomes.items():
        try:
            if isinstance(outcome, Refused):
                raise outcome
            rows[name], losses[name] = (
                _by_likelihood(dataset, outcome, units, filters[name])
                if are_logs
                else _by_truth(dataset, outcome, units)
            )
        except Refused as refusal:
            rows[name] = {"refused": str(refusal)}
    simpler = [name for name in reversed(PLAIN[: PLAIN.index(reference) + 1]) if name in losses]
    plain = min(simpler, key=lambda name: losses[name].sum().item(), default=reference)
    for name, own in losses.items():
        if reference in losses and name not in (reference, "obs"):
            rows[name] |= {"versus": reference, **compare(own, losses[reference], units, are_logs)}
        if name not in simpler and plain != reference:
            rows[name]["over_plain"] = {"versus": plain, **compare(own, losses[plain], units, are_logs)}
    return Scores(rows, losses)


def _by_truth(dataset: Dataset, estimates: Estimates, units: Units) -> tuple[Row, Tensor]:
    errors = dataset.squared_errors(estimates.x).cpu()
    row: Row = {**summarize(errors, units), "quantiles": quantiles(errors)}
    if estimates.P is not None:
        row["covariance"] = consistency(dataset, estimates.x, estimates.P)
    return row, errors


def _by_likelihood(dataset: Dataset, estimates: Estimates, units: Units, fitted: Fitted) -> tuple[Row, Tensor]:
    own = estimates if fitted.calibration is None else fitted.uncalibrated().estimates(dataset)  # the score is of its P
    forecasts = Forecasts(dataset, fitted.parameters, own)
    row = summarize_logs(forecasts.losses, units) | forecasts.summary()
    return row | _by_little_truth(dataset, estimates.x), forecasts.losses


def _by_little_truth(dataset: Dataset, x: Tensor) -> Row:
    errors = dataset.squared_errors(x)
    errors = errors[~errors.isnan()]
    return {"rmse": errors.mean().sqrt().item(), "mean_error": errors.sqrt().mean().item()} if len(errors) else {}


def is_by_likelihood(results: dict[str, Any]) -> bool:
    return any("score" in row for row in results["rows"].values())


def write_results(folder: Path, results: dict[str, Any]) -> Path:
    """In the earliest format that can hold them."""
    text = json.dumps({"format": FORMAT if is_by_likelihood(results) else 1, **results}, indent=2, allow_nan=False)
    return write_keeping(folder / "results.json", text + "\n")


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
    if is_by_likelihood(results):
        columns = {key: column for key, column in WITHOUT_TRUTH.items() if any(key in row for row in rows.values())}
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
            cells = [as_cell(row.get(key), style) for key, (_, style) in columns.items()]
            lines.append(f"{line(name, cells)}  {row.get('note', '')}".rstrip())
    lines += [SCORE] * is_by_likelihood(results)
    lines += [f"{name} {row['choice']}." for name, row in rows.items() if "choice" in row]
    return "\n".join(lines + _model_constants(rows))


def as_cell(value: Any, style: str) -> str:
    return "" if value is None else ("no", "yes")[value] if isinstance(value, bool) else format(value, style)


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
