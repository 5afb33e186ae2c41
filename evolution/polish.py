"""From the best candidate to a filter that can be read: pruned, rounded, and with the worth of each part measured."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from evolution.candidate import Candidate
from evolution.judge import Judge
from evolution.syntax.simplify import departures
from ke.errors import Refused

_NEGLIGIBLE = 3e-4  # a part must take this share off the train RMSE to stay
_DIGITS = 3


def polish(
    best: Candidate, judge: Judge, acceptable: Callable[[Candidate], bool]
) -> tuple[Candidate, list[dict[str, Any]]]:
    """The final filter, scored from its final text, and what removing each of its departures costs."""

    def refit(source: str, like: Candidate, effort: int = 1, digits: int = 4) -> Candidate:
        scored = judge.score(judge.fitted(judge.draft(source, like.noise), effort, digits))
        return replace(scored, id=best.id, proposers=best.proposers)

    def removals(candidate: Candidate) -> dict[str, Candidate]:
        variants = departures(candidate.source)
        outcomes = judge.each(lambda source: refit(source, candidate), list(variants.values()))
        return {
            part: outcome for part, outcome in zip(variants, outcomes, strict=True) if isinstance(outcome, Candidate)
        }

    def finished(candidate: Candidate) -> Candidate:
        try:
            final = refit(candidate.source, candidate, effort=4, digits=_DIGITS)
        except Refused:
            return candidate
        better = final.train_rmse <= candidate.train_rmse * (1 + _NEGLIGIBLE)
        no_worse = final.validation_rmse <= candidate.validation_rmse * (1 + 10 * _NEGLIGIBLE)
        return final if better and no_worse and acceptable(final) else candidate

    winner = finished(best)
    while True:
        without = removals(winner)
        cheapest = sorted(without.values(), key=lambda variant: variant.train_rmse)
        idle = (variant for variant in cheapest if variant.train_rmse <= winner.train_rmse * (1 + _NEGLIGIBLE))
        simpler = next((variant for variant in idle if variant.size < winner.size and acceptable(variant)), None)
        if simpler is None:
            break
        winner = finished(simpler)
    costs = [
        {
            "part": part,
            "train_cost": variant.train_rmse / winner.train_rmse - 1,
            "validation_cost": variant.validation_rmse / winner.validation_rmse - 1,
        }
        for part, variant in without.items()
    ]
    return winner, sorted(costs, key=lambda cost: -cost["validation_cost"])
