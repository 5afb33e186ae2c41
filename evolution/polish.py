"""From the best candidate to a filter that can be read: pruned, rounded, and with the worth of each part measured."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from evolution.candidate import Candidate
from evolution.evaluator import Evaluator
from evolution.syntax.program import outline_of
from evolution.syntax.simplify import Departure, departures
from evolution.syntax.tidy import renumbered
from evolution.workers import Workers
from ke.filters.parameters import Parameters

_NEGLIGIBLE = 3e-4  # a part must take this share off the train RMSE to stay
_DIGITS = 3
_EFFORT = 4  # the winner is fitted this many times as long as a candidate


class Polisher:
    """Prunes and refits the best candidate. `acceptable` says whether a filter may be the winner."""

    def __init__(self, workers: Workers, start: Candidate, acceptable: Callable[[Candidate], bool]) -> None:
        self._workers, self._start, self._acceptable = workers, start, acceptable

    def polish(self, best: Candidate) -> tuple[Candidate, list[dict[str, Any]]]:
        """The final filter, scored from its final text, and what removing each of its departures costs."""
        winner = self._finished(best)
        without = self._without(winner, departures(winner.source))
        while (pruned := self._pruned(winner, without)) is not winner:
            winner = self._finished(pruned)
            without = self._without(winner, departures(winner.source))
        costs: list[dict[str, Any]] = [
            {
                "part": part.text,
                "train_cost": variant.train_rmse / winner.train_rmse - 1,
                "validation_cost": variant.validation_rmse / winner.validation_rmse - 1,
            }
            for part, variant in without
        ]
        costs.sort(key=lambda cost: -cost["validation_cost"])
        return replace(winner, id=best.id, proposers=best.proposers), costs

    def _pruned(self, winner: Candidate, without: list[tuple[Departure, Candidate]]) -> Candidate:
        """Drops parts that barely help, least useful first. Each is retested, as two may substitute for each other."""
        idle = [(part, variant) for part, variant in without if _is_as_good(variant, winner)]
        pruned = winner
        for part, variant in sorted(idle, key=lambda pair: pair[1].train_rmse):
            same = [other for other in departures(pruned.source) if outline_of(other.text) == outline_of(part.text)]
            tried = [(part, variant)] if pruned is winner else self._without(pruned, same[:1])
            if tried and _is_as_good(tried[0][1], pruned) and self._acceptable(tried[0][1]):
                pruned = tried[0][1]
        return pruned

    def _without(self, candidate: Candidate, parts: list[Departure]) -> list[tuple[Departure, Candidate]]:
        calls = [(part.removed_from(candidate.source), candidate.parameters, self._start.parameters) for part in parts]
        outcomes = self._workers.map(_refit, calls)
        return [
            (part, outcome) for part, outcome in zip(parts, outcomes, strict=True) if isinstance(outcome, Candidate)
        ]

    def _finished(self, candidate: Candidate) -> Candidate:
        """Refits and rounds. If that does worse, as when a long fit overfits, it skips the fit, then adds a digit."""
        for effort, digits in ((_EFFORT, _DIGITS), (0, _DIGITS), (0, _DIGITS + 1)):
            (final,) = self._workers.map(
                Evaluator.rewritten, [(renumbered(candidate.source), candidate.parameters, effort, digits)]
            )
            if isinstance(final, Candidate) and final.train_rmse <= candidate.train_rmse * (1 + _NEGLIGIBLE):
                if final.validation_rmse <= candidate.validation_rmse * (1 + 3 * _NEGLIGIBLE) and self._acceptable(
                    final
                ):
                    return final
        return candidate


def _refit(evaluator: Evaluator, source: str, parameters: Parameters, start: Parameters) -> Candidate:
    return evaluator.score(
        evaluator.fitted(evaluator.started(source, parameters, [start, evaluator.least_squares]), effort=2)
    )


def _is_as_good(variant: Candidate, candidate: Candidate) -> bool:
    """A part that saves little on train must also save something on validation."""
    allowed = _NEGLIGIBLE if variant.validation_rmse > candidate.validation_rmse else 10 * _NEGLIGIBLE
    return variant.size < candidate.size and variant.train_rmse <= candidate.train_rmse * (1 + allowed)
