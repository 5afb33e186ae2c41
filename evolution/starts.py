"""What a search starts from: OKF or least squares, and the textbook filters."""

from dataclasses import replace

from baselines.textbook.sources import TEXTBOOK
from baselines.tuning import Tuner
from evolution.candidate import Candidate
from evolution.evaluator import Evaluator
from evolution.workers import Workers
from ke.errors import Refused
from ke.filters.fitted import Fitted
from ke.selection.choice import Tuned, choose
from ke.selection.rows import FROM_TEXTBOOK


def textbook_starts(workers: Workers, kf: Fitted, okf: Tuned) -> tuple[dict[str, Tuned], list[Candidate]]:
    """Each that can be tuned, by name, and those that may join an island. Their ids are below zero."""
    outcomes = workers.map(_tuned, [(name, kf, okf) for name in reversed(TEXTBOOK)])[::-1]  # the slowest first
    rows, starts = {}, []
    for number, (name, outcome) in enumerate(zip(TEXTBOOK, outcomes, strict=True), 1):
        if not isinstance(outcome, Refused):
            rows[name], start = outcome
            starts += [replace(start, id=-number, proposers=(FROM_TEXTBOOK + name,))] if start else []
    return rows, starts


def _tuned(evaluator: Evaluator, name: str, kf: Fitted, okf: Tuned) -> tuple[Tuned, Candidate | None]:
    """Islands rank by train error, so one that only beats OKF there would crowd out better lines."""
    row = Tuner(kf, evaluator.held_out, evaluator.engine).tuned(TEXTBOOK[name](kf), okf.fitted.parameters)
    if choose({"okf": okf.errors.held_out, name: row.errors.held_out}, evaluator.held_out.tie) != name:
        return row, None
    try:
        draft = evaluator.draft(row.fitted.source, row.fitted.parameters)
        return row, None if evaluator.stressed(draft)[1] else evaluator.score(draft)
    except Refused:  # it needs memory, and the search allows none
        return row, None
