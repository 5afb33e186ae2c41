"""From the chosen candidate to a filter that can be read: pruned, rounded, and with the worth of each part measured."""

from dataclasses import replace
from typing import Any

from evolution.candidate import Candidate
from evolution.evaluator import Evaluator, Finalist
from evolution.judge import Judge
from evolution.syntax.legible import with_shares
from evolution.syntax.program import outline_of
from evolution.syntax.simplify import Departure, departures
from evolution.syntax.tidy import renumbered, without_dead_code
from evolution.workers import Workers
from ke.errors import Refused
from ke.filters.parameters import Parameters

_ROUNDS = 2  # of pruning, since the fit after one may leave another part with nothing to do
_GUARD = 2  # a part stays if the error under any stress would be this many times as large without it
_DIGITS = 3
_EFFORT = 4  # the winner is fitted up to this many times as long as a candidate, as far as the work allows
_CORE = 3  # times the error of the start
# In scalar operations for a pass: of the winner, times the effort; and of all variants, if they are to be refitted.
_FINAL_WORK, _VARIANTS_WORK = 2e9, 2e10

Variant = tuple[Departure, Finalist]


class Polisher:
    """After every step the filter must have its guards, pass the stress tests and beat the best row."""

    def __init__(self, workers: Workers, start: Candidate, judge: Judge) -> None:
        self._workers, self._start, self._judge = workers, start, judge

    def polish(self, best: Finalist) -> tuple[Finalist, list[dict[str, Any]]]:
        """The final filter, scored from its final text, and what removing each of its departures costs."""
        winner = self._finished(best, wide=True)
        without = self._without(winner)
        for _ in range(_ROUNDS):
            if (pruned := self._pruned(winner, without)) is winner:
                break
            winner = self._finished(pruned)
            without = self._without(winner)
        # Algebra whose removal wrecks the filter is its own way to do the Kalman step, and no departure from it.
        bound = _CORE * max(self._start.validation_rmse, winner.candidate.validation_rmse)
        told = [(part, other) for part, other in without if other.candidate.validation_rmse < bound or part.is_tuned]
        costs = [_cost(winner, *pair) for pair in told]
        costs.sort(key=lambda cost: -cost["validation_cost"])
        named = replace(winner.candidate, id=best.candidate.id, proposers=best.candidate.proposers)
        return replace(winner, candidate=named), costs

    def _pruned(self, winner: Finalist, without: list[Variant]) -> Finalist:
        """Drops the parts that do not pay. If two of them do one job they cannot all go, and then they go in turn."""
        idle = [(part, variant) for part, variant in without if part.prunable and self._is_as_good(variant, winner)]
        if not idle:
            return winner
        (_, pruned), *others = sorted(idle, key=lambda pair: self._judge.pooled(pair[1].candidate))
        parts = [part for part, _ in others]
        for group in [parts] * (len(parts) > 1) + [[part] for part in parts]:
            if (source := _stripped(pruned.candidate.source, group)) != pruned.candidate.source:
                (variant,) = self._variants(pruned, [source])
                if isinstance(variant, Finalist) and self._is_as_good(variant, pruned):
                    pruned = variant
        return pruned

    def _without(self, winner: Finalist) -> list[Variant]:
        parts = departures(winner.candidate.source)
        outcomes = self._variants(winner, [part.removed_from(winner.candidate.source) for part in parts])
        return [(part, outcome) for part, outcome in zip(parts, outcomes, strict=True) if isinstance(outcome, Finalist)]

    def _variants(self, winner: Finalist, sources: list[str]) -> list[Finalist | Refused]:
        own = winner.candidate
        goal = own.train_rmse if self._work(own) * len(departures(own.source)) < _VARIANTS_WORK else None
        return self._workers.map(_refit, [(source, own, self._start.parameters, goal) for source in sources])

    def _finished(self, winner: Finalist, wide: bool = False) -> Finalist:
        """Refits and rounds. If that does worse, as when a long fit overfits, it skips the fit, then rounds less."""
        own, source = winner.candidate, renumbered(without_dead_code(winner.candidate.source))
        bound = 1 + self._workers.evaluator.held_out.tie
        most = min(max(int(_FINAL_WORK / self._work(own)), 1), _EFFORT)
        for effort, digits in ((most, _DIGITS), (0, _DIGITS), (0, _DIGITS + 1)):
            (final,) = self._workers.map(_rewritten, [(source, own.parameters, effort, digits, wide)])
            if isinstance(final, Finalist) and self._is_eligible(final) and not _guarded(winner, final):
                new = final.candidate
                if new.train_rmse <= own.train_rmse * bound and new.validation_rmse <= own.validation_rmse * bound:
                    return final
        return winner

    def _work(self, candidate: Candidate) -> int:
        evaluator = self._workers.evaluator
        return evaluator.draft(candidate.source, candidate.parameters).runner.work * len(evaluator.train.rows)

    def _is_eligible(self, option: Finalist) -> bool:
        return self._judge.winner([option]) is option

    def _is_as_good(self, variant: Finalist, winner: Finalist) -> bool:
        if not self._is_eligible(variant) or _guarded(winner, variant):
            return False
        simpler, whole = variant.candidate, winner.candidate
        return simpler.size < whole.size and self._judge.prefers(simpler, whole)


def _stripped(source: str, parts: list[Departure]) -> str:
    """Without those parts that it still has. They are matched without their numbers, which a fit may have changed."""
    for part in parts:
        same = [other for other in departures(source) if outline_of(other.text) == outline_of(part.text)]
        source = same[0].removed_from(source) if same else source
    return source


def _refit(evaluator: Evaluator, source: str, whole: Candidate, start: Parameters, goal: float | None) -> Finalist:
    """As it is or fitted again, whichever is better on validation and passes the stress tests.

    It is not fitted without a goal, nor if it meets that already.
    """
    drafts = [evaluator.started(source, whole.parameters, start)]
    if goal is not None and evaluator.rmse(drafts[0], evaluator.train) > goal * (1 + evaluator.held_out.tie):
        drafts.append(evaluator.fitted(drafts[0], goal=goal))
    best, *others = sorted(drafts, key=lambda draft: evaluator.rmse_or_infinity(draft, evaluator.validation))
    found = evaluator.finalist(best)
    if found.failure and others and not evaluator.stressed(others[0])[1]:
        return evaluator.finalist(others[0])
    return found


def _rewritten(
    evaluator: Evaluator, source: str, parameters: Parameters, effort: int, digits: int, wide: bool
) -> Finalist:
    """Fitted, and judged from the text that this leaves. With no effort its constants are only rounded."""
    fitted = evaluator.fitted(evaluator.draft(source, parameters), effort, digits, wide=wide and effort > 0)
    source = with_shares(fitted.source, snap=digits == _DIGITS)
    return evaluator.finalist(evaluator.draft(source, fitted.parameters))


def _guarded(winner: Finalist, variant: Finalist, beyond: float = 1) -> str | None:
    """The stress under which the part that the variant lacks is needed, beyond that ratio of errors."""
    usual = max(winner.candidate.validation_rmse, 1e-300)
    ratios = {name: error / max(winner.stress[name], usual) for name, error in variant.stress.items()}
    name = max(ratios, key=ratios.__getitem__, default="")
    return (
        f"{name}: its error is {ratios[name]:.1f} times as large"
        if name and ratios[name] > _GUARD * beyond
        else variant.failure
    )


def _cost(winner: Finalist, part: Departure, variant: Finalist) -> dict[str, Any]:
    own, other = winner.candidate, variant.candidate
    costs = {
        "train_cost": other.train_rmse / own.train_rmse - 1,
        "validation_cost": other.validation_rmse / own.validation_rmse - 1,
    }
    return {"part": part.text, **costs, "guards": _guarded(winner, variant, max(1 + costs["validation_cost"], 1))}
