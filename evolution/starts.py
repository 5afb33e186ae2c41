"""What a search starts from: OKF or least squares, and the textbook filters."""

from dataclasses import replace

from baselines.noise_choice import Choice
from baselines.textbook.sources import TEXTBOOK
from baselines.textbook.tuning import tuned
from evolution.candidate import Candidate
from evolution.evaluator import Evaluator
from evolution.workers import Workers
from ke.errors import Refused
from ke.filters.fitted import Fitted
from ke.filters.fitting.capacity import Capacity
from ke.training.advice import FROM_TEXTBOOK

_WORTH = 0.995**0.5  # of OKF's RMSE on held-out data


def as_start(evaluator: Evaluator, fitted: Fitted, capacity: Capacity | None) -> Candidate:
    """A departure changes what the noise should be, so candidates have at least a level for each block."""
    least = Capacity.FULL if evaluator.held_out.plentiful else Capacity.BLOCKS
    return evaluator.score(evaluator.draft(fitted.source, fitted.parameters, max(capacity or least, least)))


def textbook_starts(workers: Workers, kf: Fitted, okf: Choice) -> tuple[dict[str, Choice], list[Candidate]]:
    """Each that can be tuned, by name, and those that may join an island. Their ids are below zero."""
    outcomes = workers.map(_tuned, [(name, kf, okf) for name in reversed(TEXTBOOK)])[::-1]  # the slowest first
    choices, starts = {}, []
    for number, (name, outcome) in enumerate(zip(TEXTBOOK, outcomes, strict=True), 1):
        if not isinstance(outcome, Refused):
            choices[name], start = outcome
            starts += [replace(start, id=-number, proposers=(FROM_TEXTBOOK + name,))] if start else []
    return choices, starts


def _tuned(evaluator: Evaluator, name: str, kf: Fitted, okf: Choice) -> tuple[Choice, Candidate | None]:
    """Islands rank by train error, so one that only beats OKF there would crowd out better lines."""
    choice = tuned(TEXTBOOK[name](kf), kf, okf, evaluator.held_out, evaluator.engine)
    if not choice.errors.sum() < evaluator.held_out.raised(okf.errors, _WORTH).sum():
        return choice, None
    try:
        start = as_start(evaluator, choice.fitted, choice.capacity)
        return choice, None if evaluator.stressed(evaluator.draft(start.source, start.parameters))[1] else start
    except Refused:  # it needs memory, and the search allows none
        return choice, None
