"""Puts tables and plots in order, and writes the page."""

from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from ke.errors import InputError
from ke.report import cell_plots, study_plots, tables
from ke.report.cells import Cell, by_training_size, cells_of
from ke.report.drawing import Plot, style
from ke.report.runs import Run, read_runs, read_timings
from ke.report.tables import Marked, Table

_MARK = b'<meta name="generator" content="Kalman Evolve">'
_FEW = 4  # with more side cells than this, they appear in the studies only

Block = Table | Plot | list[Marked] | str  # a list is source code, and a string a paragraph


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block | None]
    parts: list["Section"] = field(default_factory=list)
    folded: bool = False

    def plots(self) -> list[Plot]:
        own = [block for block in self.blocks if isinstance(block, Plot)]
        return own + [plot for part in self.parts for plot in part.plots()]


def write_report(paths: list[Path], out: Path) -> list[Section]:
    if out.exists() and (not out.is_file() or _MARK not in out.read_bytes()[:1000]):
        raise InputError(f"{out} exists and is not a report: choose another --out")
    runs, timings = read_runs(paths), read_timings(paths)
    environment = jinja2.Environment(loader=jinja2.PackageLoader("ke.report", "."), autoescape=True, trim_blocks=True)
    with style():
        try:
            sections = _sections(cells_of(runs), timings)
        except (LookupError, TypeError, AttributeError) as error:
            raise InputError(f"a run folder's files are damaged or do not belong together: {error!r}") from error
        title = runs[0].name if len(runs) == 1 else f"{len(runs)} runs"
        page = environment.get_template("page.html").render(title=title, sections=sections)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    return sections


def _sections(cells: list[Cell], timings: list[dict]) -> list[Section]:
    series = by_training_size(cells)
    main = [sizes[-1] for sizes in series]
    side = [cell for cell in cells if cell not in main]
    shown = main + side if len(side) <= _FEW or not main else main
    if len(cells) == 1:
        return [_cell(cells[0], study_plots.honesty(cells), study_plots.speed(timings))]
    studies: list[Block | None] = [study_plots.transfer(cells, task) for task in ("se", "nsp")]
    for sizes in series:
        plot = study_plots.training_size(sizes)
        studies += [plot, plot and tables.overview(sizes, by_size=True)]
    return [
        Section("Overview", [tables.overview(shown), study_plots.gains(shown)]),
        Section("Studies", [*studies, study_plots.honesty(shown), study_plots.speed(timings)]),
        *(_cell(cell, folded=len(shown) > _FEW) for cell in shown),
    ]


def _cell(cell: Cell, *more: Block | None, folded: bool = False) -> Section:
    notes = dict.fromkeys(line for run in cell.runs for line in str(run.results.get("data") or "").splitlines())
    choices = [f"{entry.label} {entry.row['choice']}." for entry in cell.entries if "choice" in entry.row]
    blocks: list[Block | None] = [
        tables.results(cell),
        *choices,
        tables.model_constants(cell),
        tables.paired_tests(cell),
    ]
    blocks += [cell_plots.tracks(cell), cell_plots.quantiles(cell)]
    searches = [_search(run) for run in cell.runs if "winner" in run.results]
    commands = [Marked(str(run.results["command"])) for run in cell.runs if "command" in run.results]
    parts = [*searches, *[Section("Commands", [commands])] * bool(commands)]
    for run in cell.runs:
        if text := run.results.get("recommendation", {}).get("text"):
            parts.append(Section("Recommendation" + f" of {run.name}" * (len(cell.runs) > 1), list(map(str, text))))
    return Section(cell.title, [*notes, *blocks, *more], parts, folded)


def _search(run: Run) -> Section:
    results = run.results
    counts = ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in results["attempts"].items())
    proposer = results["winner"].get("proposer")
    verdict = (
        f"The winner was found by {proposer}."
        if proposer
        else "No candidate qualified, so the result is a plain filter."
    )
    text = f"{'The search was interrupted. ' * bool(results.get('interrupted'))}Attempts: {counts}. {verdict}"
    blocks: list[Block | None] = [
        text,
        cell_plots.search(run),
        "The winner, against the Kalman step:",
        tables.diff(run),
    ]
    return Section(f"The search in {run.name}", [*blocks, tables.departures(run), tables.ruled_out(run)])
