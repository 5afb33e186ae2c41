"""One iteration of the search: children are proposed for the parents drawn, and those that run join their island.

Every rank holds all the islands. It asks for and scores its share of the children, and then all ranks admit all of
them in one order. So a seed decides the result, whatever the ranks and workers, and whenever the replies arrive.
"""

import contextlib
import functools
import hashlib
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from evolution.candidate import Attempt, Candidate, Family
from evolution.counters import Counters
from evolution.evaluator import Assessment, Evaluator, Hopeless, Terms, digest
from evolution.population import Population
from evolution.proposers.base import Parent, Reply, Request
from evolution.sampler import Sampler
from evolution.weaknesses import weaknesses
from evolution.workers import Workers, as_they_finish, results
from ke.errors import InputError, Refused
from ke.filters.parameters import Parameters
from ke.interrupts import Interrupted
from ke.selection.rows import FROM_TEXTBOOK

_HOPELESS_RATIO = 3  # a child with this many times the start's error on the probe tracks is not fitted
_PROGRESS = 0.001  # the gain in fitness over its parent that a child must be on course for, to be fitted to the end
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
        self._begun: dict[tuple[str, int], Future[Outcome]] = {}  # by source and parent, as islands may share both
        self._weaknesses = functools.lru_cache(1024)(self._weaknesses_of)

    def _starting_point(self) -> tuple[float, Parameters, str]:
        """The bound for a hopeless error, the parameters for the start's children, and the start's behaviour."""
        evaluator, start = self.evaluator, self.start
        draft = evaluator.draft(start.source, start.parameters)
        bound = _HOPELESS_RATIO * evaluator.rmse(draft, evaluator.probe)
        # OKF drifts along directions that do not affect the Kalman step but do affect others, such as one axis's scale.
        # If parameters nearer to least squares do as well, they give new structures a much better start.
        if self.sampler.problem.fitted:
            with contextlib.suppress(Interrupted):  # the run saves its baselines and stops before any child is bred
                near = evaluator.fitted(evaluator.draft(start.source, evaluator.plain_noise), effort=3)
                draft = near if evaluator.rmse(near, evaluator.train) < 1.002 * start.train_rmse else draft
        return bound, draft.parameters.to("cpu"), evaluator.behaviour(draft)

    def begin(self, families: list[Family]) -> None:
        """Gives idle workers the children that the next `breed` will ask for. A model would keep the caller waiting."""
        if self.workers.are_apart and self.sampler.proposer.cheap:
            with contextlib.suppress(InputError, Interrupted):  # `breed` meets it again, on all ranks
                self._propose(self.ranks.share(families), ())

    def breed(self, families: list[Family], cycle: int, ahead: Sequence[Family] = ()) -> None:
        """Breeds and admits the families' children. `ahead`, the next call's first families, are requested early."""
        assessed = self.ranks.deal(families, lambda own: self._propose_and_assess(own, self.ranks.share(ahead)))
        for family, (reply, outcomes) in zip(families, assessed, strict=True):
            self.counters.charge(reply)
            self.population.children[family.parents[0].id] += max(len(reply.sources), 1)
            author, parents = reply.proposer or self.sampler.proposer.name, [parent.id for parent in family.parents]
            for source, outcome, edits in itertools.zip_longest(reply.sources or [""], outcomes, reply.edits):
                attempt = Attempt(self.counters.attempts + 1, cycle, family.island, author, parents, source)
                attempt.reason, attempt.edits = None if source else reply.problem, edits
                self._admit(attempt, family.parents, outcome)

    def plant(self, sources: dict[str, str]) -> list[Attempt]:
        """Adds seed filters, keyed by author, as children of the start, on one island after another."""
        outcomes = self.ranks.deal(list(sources.values()), lambda own: results(self._assess(own, self.start, math.inf)))
        self._begun = {}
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
        proposed, self._begun = self._propose(families, ahead), {}
        return [(reply, results(jobs)) for reply, jobs in proposed]

    def _propose(
        self, families: Sequence[Family], ahead: Sequence[Family]
    ) -> list[tuple[Reply, list[Future[Outcome]]]]:
        replies, jobs = self.sampler.ask([self._request(family) for family in (*families, *ahead)])[: len(families)], {}
        for i, reply in as_they_finish(replies):
            parent = families[i].parents[0]
            jobs[i] = self._assess(reply.sources, parent, self.population.fitness(parent) * (1 - _PROGRESS))
        return [(reply.result(), jobs[i]) for i, reply in enumerate(replies)]

    def _request(self, family: Family) -> Request:
        best = min(family.parents, key=lambda parent: parent.train_rmse)
        parents = tuple(Parent(parent.source, parent.train_rmse, parent.parameters) for parent in family.parents)
        weak = self._weaknesses(best) if self.sampler.proposer.reads_feedback else ""
        return Request(parents, self.children, family.seed, weak, family.refusals, family.history, family.payoffs)

    def _assess(self, sources: Sequence[str], parent: Candidate, rival: float) -> list[Future[Outcome]]:
        # Known behaviours only spare a worker from fitting a duplicate, so sending the latest is enough.
        latest = frozenset(itertools.islice(reversed(self.counters.behaviours), _BEHAVIOURS_SENT))
        noise, problem = parent.parameters if parent.id else self._first_parameters, self.sampler.problem
        limits = problem.max_lines, problem.max_operations, self._bound
        cheap = parent if self.sampler.proposer.cheap and rival < math.inf else None
        terms = Terms(noise, *limits, latest, rival, self.population.parsimony, cheap)
        skipped: Future[Outcome] = Future()
        skipped.set_result(None)
        for source in sources:
            if source and digest(source) not in self.counters.behaviours and (source, parent.id) not in self._begun:
                self._begun[source, parent.id] = self.workers.submit(Evaluator.assess, source, terms)
        return [self._begun.get((source, parent.id), skipped) for source in sources]

    def _admit(self, attempt: Attempt, parents: list[Candidate], outcome: Outcome) -> None:
        gain, reason = 0.0, None
        if not attempt.source:
            attempt.status = "empty"
        elif isinstance(outcome, Refused):
            attempt.status, attempt.reason = "hopeless" if isinstance(outcome, Hopeless) else "refused", str(outcome)
            reason = None if isinstance(outcome, Hopeless) else outcome.reason
        elif outcome is None or outcome.candidate is None or outcome.behaviour in self.counters.behaviours:
            attempt.status = "duplicate"
        else:
            behaviours, scored = (
                (outcome.behaviour, outcome.fitted_behaviour, digest(attempt.source)),
                outcome.candidate,
            )
            self.counters.behaviours |= dict.fromkeys(behaviours)
            attempt.source, attempt.size, reason = scored.source, scored.size, outcome.failure
            attempt.train_rmse, attempt.validation_rmse = scored.train_rmse, scored.validation_rmse
            attempt.status, attempt.reason = "ruled_out" if reason else "scored", reason
            gain = 0.0 if reason else self._join(attempt, scored, parents)
        self.counters.enter(attempt)
        self.counters.feedback.enter(attempt, parents[0], gain, reason)

    def _join(self, attempt: Attempt, scored: Candidate, parents: list[Candidate]) -> float:
        """Gives its gain in fitness. A textbook filter is a start, as OKF is, and so is not among its proposers."""
        earlier = {name for parent in parents for name in parent.proposers if not name.startswith(FROM_TEXTBOOK)}
        proposers = *sorted(earlier - {attempt.proposer}), attempt.proposer
        self.population.add(attempt.island, replace(scored, id=attempt.id, proposers=proposers))
        return 1 - self.population.fitness(scored) / (self.population.fitness(parents[0]) or 1)

    def _weaknesses_of(self, parent: Candidate) -> str:
        draft = self.evaluator.draft(parent.source, parent.parameters)
        return weaknesses(self.evaluator.examples, draft.estimate(self.evaluator.train))
