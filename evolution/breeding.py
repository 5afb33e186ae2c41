"""One iteration of the search: children are proposed for the parents drawn, and those that run join their island.

Every rank holds all the islands. It asks for and scores its share of the children, and then all ranks admit all of
them in one order. So a seed decides the result, whatever the ranks and workers, and whenever the replies arrive.
"""

import functools
import hashlib
import itertools
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from evolution.candidate import Attempt, Candidate, Family
from evolution.counters import Counters
from evolution.evaluator import Assessment, Evaluator, Hopeless, digest
from evolution.population import Population
from evolution.proposers.base import Parent, Reply, Request
from evolution.sampler import Sampler
from evolution.weaknesses import weaknesses
from evolution.workers import Workers, as_they_finish, results
from ke.errors import Refused
from ke.filters.parameters import Parameters

_HOPELESS_RATIO = 3  # a child with this many times the start's error on the probe tracks is not fitted
_REFUSALS_SHOWN = 3
_BEHAVIOURS_SENT = 2000

Outcome = Assessment | Refused | None  # None for a source that is empty or was seen before


def derived_seed(*parts: object) -> int:
    """A seed hashed from its parts, so there is no random state to save and related requests get distant seeds."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=4).digest()) >> 1


class Breeder:
    def __init__(
        self,
        sampler: Sampler,
        workers: Workers,
        population: Population,
        counters: Counters,
        start: Candidate,
        children: int,
    ) -> None:
        self.sampler, self.workers, self.evaluator, self.ranks = sampler, workers, workers.evaluator, workers.ranks
        self.population, self.counters, self.start, self.children = population, counters, start, children
        self._bound, self._first_parameters, behaviour = self.ranks.first(self._starting_point)
        counters.behaviours.setdefault(behaviour)
        self._weaknesses = functools.lru_cache(1024)(self._weaknesses_of)

    def _starting_point(self) -> tuple[float, Parameters, str]:
        """The bound for a hopeless error, the parameters for the start's children, and the start's behaviour."""
        evaluator, start = self.evaluator, self.start
        draft = evaluator.draft(start.source, start.parameters, start.capacity)
        bound = _HOPELESS_RATIO * evaluator.rmse(draft, evaluator.probe)
        # OKF drifts along directions that do not affect the Kalman step but do affect others, such as one axis's scale.
        # If parameters nearer to least squares do as well, they give new structures a much better start.
        if self.sampler.problem.fitted:
            plain = evaluator.draft(start.source, evaluator.least_squares(start.capacity), start.capacity)
            near = evaluator.fitted(plain, effort=3)
            draft = near if evaluator.rmse(near, evaluator.train) < 1.002 * start.train_rmse else draft
            draft = plain if evaluator.robust else draft  # noise that was fitted to outliers suits no better filter
        return bound, draft.parameters.to("cpu"), evaluator.behaviour(draft)

    def breed(self, families: list[Family], cycle: int, ahead: Sequence[Family] = ()) -> None:
        """Breeds and admits the families' children. `ahead`, the next call's first families, are requested early."""
        assessed = self.ranks.deal(families, lambda own: self._propose_and_assess(own, self.ranks.share(ahead)))
        for family, (reply, outcomes) in zip(families, assessed, strict=True):
            self.counters.charge(reply)
            self.population.children[family.parents[0].id] += max(len(reply.sources), 1)
            author, parents = reply.proposer or self.sampler.proposer.name, [parent.id for parent in family.parents]
            for source, outcome in itertools.zip_longest(reply.sources or [""], outcomes):
                attempt = Attempt(self.counters.attempts + 1, cycle, family.island, author, parents, source)
                attempt.reason = None if source else reply.problem
                self._admit(attempt, family.parents, outcome)

    def plant(self, sources: dict[str, str]) -> list[Attempt]:
        """Adds seed filters, keyed by author, as children of the start, on one island after another."""
        outcomes = self.ranks.deal(list(sources.values()), lambda own: results(self._assess(own, self.start)))
        attempts = [
            Attempt(i + 1, 0, i % len(self.population.islands), author, source=source)
            for i, (author, source) in enumerate(sources.items())
        ]
        for attempt, outcome in zip(attempts, outcomes, strict=True):
            self._admit(attempt, [self.start], outcome)
        return attempts

    def _propose_and_assess(
        self, families: Sequence[Family], ahead: Sequence[Family]
    ) -> list[tuple[Reply, list[Outcome]]]:
        replies = self.sampler.ask([self._request(family) for family in (*families, *ahead)])[: len(families)]
        jobs = {i: self._assess(reply.sources, families[i].parents[0]) for i, reply in as_they_finish(replies)}
        return [(reply.result(), results(jobs[i])) for i, reply in enumerate(replies)]

    def _request(self, family: Family) -> Request:
        best = min(family.parents, key=lambda parent: parent.train_rmse)
        parents = tuple(Parent(parent.source, parent.train_rmse) for parent in family.parents)
        weak = self._weaknesses(best) if self.sampler.proposer.reads_feedback else ""
        return Request(parents, self.children, family.seed, weak, family.refusals)

    def _assess(self, sources: Sequence[str], parent: Candidate) -> list[Future[Outcome]]:
        # Known behaviours only spare a worker from fitting a duplicate, so sending the latest is enough.
        latest = set(itertools.islice(reversed(self.counters.behaviours), _BEHAVIOURS_SENT))
        settings = (
            parent.parameters if parent.id else self._first_parameters,
            parent.capacity,
            self.sampler.problem.max_lines,
            self._bound,
            latest,
        )
        skipped: Future[Outcome] = Future()
        skipped.set_result(None)
        return [
            self.workers.submit(Evaluator.assess, source, *settings)
            if source and digest(source) not in self.counters.behaviours
            else skipped
            for source in sources
        ]

    def _admit(self, attempt: Attempt, parents: list[Candidate], outcome: Outcome) -> None:
        if not attempt.source:
            attempt.status = "empty"
        elif isinstance(outcome, Refused):
            self._refuse(attempt, outcome)
        elif outcome is None or outcome.candidate is None or outcome.behaviour in self.counters.behaviours:
            attempt.status = "duplicate"
        else:
            behaviours = outcome.behaviour, outcome.fitted_behaviour, digest(attempt.source)
            self.counters.behaviours |= dict.fromkeys(behaviours)
            self._accept(attempt, outcome.candidate, parents, outcome.failure)
        self.counters.enter(attempt)

    def _accept(self, attempt: Attempt, scored: Candidate, parents: list[Candidate], failure: str | None) -> None:
        attempt.status, attempt.source, attempt.size = "scored", scored.source, scored.size
        attempt.train_rmse, attempt.validation_rmse = scored.train_rmse, scored.validation_rmse
        if failure:
            attempt.status, attempt.reason = "ruled_out", failure
            self._remember(failure)
            return
        earlier = sorted({name for parent in parents for name in parent.proposers} - {attempt.proposer})
        self.population.add(attempt.island, replace(scored, id=attempt.id, proposers=(*earlier, attempt.proposer)))

    def _refuse(self, attempt: Attempt, refusal: Refused) -> None:
        attempt.status, attempt.reason = "hopeless" if isinstance(refusal, Hopeless) else "refused", str(refusal)
        if attempt.status == "refused":
            self._remember(refusal.reason)

    def _remember(self, reason: str) -> None:
        """For the next prompts."""
        self.counters.refusals = [*(other for other in self.counters.refusals if other != reason), reason][
            -_REFUSALS_SHOWN:
        ]

    def _weaknesses_of(self, parent: Candidate) -> str:
        draft = self.evaluator.draft(parent.source, parent.parameters)
        return weaknesses(self.evaluator.train, draft.estimator(self.evaluator.train))
