"""The page's tables, as plain text. The template escapes it."""

import difflib
from dataclasses import dataclass
from statistics import mean
from typing import Any, NamedTuple

from ke.filters.kalman import KALMAN_STEP
from ke.report.cells import Cell, Entry, methods_of, paired_z
from ke.report.runs import Run
from ke.training.results import SCORE, WITHOUT_TRUTH, as_cell, as_cost


class Marked(NamedTuple):
    text: str
    look: str = ""  # a class of the style sheet


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    rows: list[list[Marked]]


def _text(value: float, style: str) -> str:
    """Trailing zeros stay, so that a column lines up."""
    if not style.endswith("g"):
        return format(value, style)
    text = format(value, f"#{style}").rstrip(".")
    return f"{value:.0f}" if "e+" in text and value < 1e6 else text


def _number(value: Any, style: str, look: str = "") -> Marked:
    return Marked("" if value is None else _text(value, style), look)


def _verdict(z: float | None) -> str:
    return "" if z is None or abs(z) < 2 else "better" if z > 0 else "worse"


def overview(cells: list[Cell], by_size: bool = False) -> Table:
    methods, rows = methods_of(cells), []
    for cell in cells:
        best = min(mean(cell.rmses(method)) for method in methods if cell.rmses(method))
        title = f"{cell.train_tracks} tracks" if by_size else cell.title
        rows.append([Marked(title), *(_summary(cell, method, best) for method in methods)])
    measure = " or ".join(sorted({cell.measure for cell in cells}))
    caption = f"Test {measure} ± its standard error, the best in bold. Several runs give their mean and their range."
    return Table(caption, [cells[0].title if by_size else "", *methods], rows)


def _summary(cell: Cell, method: str, best: float) -> Marked:
    entries = [entry for entry in cell.entries if entry.method == method and entry.is_scored]
    if not entries:
        return Marked("refused", "worse") if any(entry.method == method for entry in cell.entries) else Marked("")
    rmses, stderr = cell.rmses(method), entries[0].row.get("stderr")
    low, middle, high = (_text(choose(rmses), ".4g") for choose in (min, mean, max))
    spread = f" ({low} to {high})" if len(rmses) > 1 else f" ±{_text(stderr, '.2g')}" if stderr else ""
    return Marked(middle + spread, "best" * (mean(rmses) == best))


def results(cell: Cell) -> Table:
    gains, rows = [f"gain over {cell.best_plain.method}", "z"], [_result(entry, cell) for entry in cell.entries]
    if cell.measure == "score":
        caption = f"On the test split. {SCORE} The prediction error is that of the next measurement."
        return Table(caption, ["method", *(WITHOUT_TRUTH[key][0] for key in _columns(cell)), *gains], rows)
    caption = (
        "On the test split. The median and 99% are of the error. NEES is 1, and 95% are in the gate, if P is honest."
    )
    return Table(
        caption, ["method", "RMSE", "± stderr", "mean error", "median", "99%", *gains, "NEES", "in gate"], rows
    )


def _columns(cell: Cell) -> list[str]:
    return [key for key in WITHOUT_TRUTH if key in cell.reference.row]


def _result(entry: Entry, cell: Cell) -> list[Marked]:
    row = entry.row
    if "refused" in row:
        return [Marked(entry.label), Marked(f"refused: {row['refused']}", "refused")]
    compared = entry is not cell.best_plain and entry.method != "obs"
    z = paired_z(entry, cell.best_plain) if compared else None
    quantiles, covariance = row.get("quantiles", {}), row.get("covariance", {})
    first = _number(entry.rmse, ".5g", "best" * (entry.rmse == min(other.rmse for other in cell.entries)))
    gains = [
        _number(cell.gain(entry.rmse, cell.best_plain) if compared else None, "+.2%", _verdict(z)),
        _number(z, "+.1f", _verdict(z)),
    ]
    if cell.measure == "score":
        others = (Marked(as_cell(row.get(key), WITHOUT_TRUTH[key][1])) for key in _columns(cell)[1:])
        return [Marked(entry.label), first, *others, *gains]
    return [
        Marked(entry.label),
        first,
        _number(row.get("stderr"), ".3g"),
        *(_number(value, ".4g") for value in (row.get("mean_error"), quantiles.get("0.5"), quantiles.get("0.99"))),
        *gains,
        _number(covariance.get("nees"), ".3g"),
        _number(covariance.get("in_gate"), ".1%"),
    ]


def paired_tests(cell: Cell) -> Table | None:
    entries = [entry for entry in cell.entries if entry.method in entry.run.evidence.get("squared_errors", {})]
    if len(entries) < 4:  # the table of results says as much
        return None
    scores = [[paired_z(entry, other) for other in entries] for entry in entries]
    rows = [
        [Marked(entry.label), *(_number(z, "+.1f", _verdict(z)) for z in row)]
        for entry, row in zip(entries, scores, strict=True)
    ]
    caption = "Paired z-scores over tracks. Above +2, the row's method is better than the column's."
    return Table(caption, ["", *(entry.label for entry in entries)], rows)


def model_constants(cell: Cell) -> Table | None:
    fitted = {entry.label: entry.row["model_constants"] for entry in cell.entries if "model_constants" in entry.row}
    rows = []
    for first, *others in zip(*fitted.values(), strict=False):
        values = [first["written"], *(change["fitted"] for change in (first, *others))]
        rows.append([Marked(f"{first['line']}: {first['code']}", "code"), *(_number(value, ".5g") for value in values)])
    return (
        Table("The model's constants, before and after fitting.", ["line", "written", *fitted], rows) if rows else None
    )


def departures(run: Run) -> Table | None:
    costs = run.results["winner"].get("departures")
    rows = [
        [Marked(cost["part"], "code"), Marked(as_cost(cost["validation_cost"])), Marked(cost.get("guards") or "")]
        for cost in costs or []
    ]
    caption = f"The rise in validation {run.measure} without each departure, as an upper bound: any refit is short."
    return Table(caption, ["departure", "cost", "without it, under stress"], rows) if rows else None


def ruled_out(run: Run) -> Table | None:
    rows = [
        [
            Marked(f"{entry['id']}, by {entry['proposer']}"),
            _number(entry["validation_rmse"], ".5g"),
            Marked(entry["reason"]),
        ]
        for entry in run.results.get("ruled_out", [])[:20]
    ]
    caption = "The best of the candidates that a stress test ruled out. attempts.jsonl has all."
    return Table(caption, ["attempt", f"validation {run.measure}", "reason"], rows) if rows else None


def diff(run: Run) -> list[Marked]:
    """All of the winner, against the Kalman step."""
    before, after = KALMAN_STEP[run.results["task"]].splitlines(), run.results["winner"]["source"].splitlines()
    lines = []
    for kind, a, b, c, d in difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes():
        if kind == "equal":
            lines += [Marked(f"  {line}") for line in after[c:d]]
        else:
            lines += [Marked(f"- {line}", "worse") for line in before[a:b]]
            lines += [Marked(f"+ {line}", "better") for line in after[c:d]]
    return lines
