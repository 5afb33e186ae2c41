"""One iteration of the search: parents are drawn, children proposed, and those that run join their island."""

import hashlib
import itertools
import math
from collections import Counter
from dataclasses import replace
from typing import Any

from evolution.candidate import Attempt, Candidate
from evolution.judge import Hopeless, Judge, digest
from evolution.population import Population
from evolution.proposers.base import Parent, Problem, Proposer, Request
from evolution.weaknesses import weaknesses
from evolution.workers import Workers
from ke.errors import Refused

_HOPELESS = 3  # times the start's error
_REFUSALS_SHOWN = 3
_BEHAVIOURS_SENT = 2000


def derived_seed(*parts: object) -> int:
    """By hashing: there is no random state to save, and models' samplers get seeds that are far apart."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=4).digest()) >> 1


class Ledger:
    """What the search has tried so far."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.tokens = 0
        self.behaviours: dict[str, None] = {}  # a set that keeps its order
        self.refusals: list[str] = []  # the latest reasons

    @property
    def attempts(self) -> int:
        return self.statuses.total()

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"statuses": dict(self.statuses), "behaviours": list(self.behaviours)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state, statuses=Counter(state["statuses"]), behaviours=dict.fromkeys(state["behaviours"]))


class Breeder:
    def __init__(
        self, problem: Problem, workers: Workers, population: Population, ledger: Ledger, start: Candidate
    ) -> None:
        self.workers, judge = workers, workers.judge
        self.problem, self.judge, self.population, self.ledger, self.start = problem, judge, population, ledger, start
        draft = judge.draft(start.source, start.noise)
        self._bound = _HOPELESS * judge.rmse(draft, judge.probe)
        # OKF drifts along directions that only the Kalman step is blind to, such as the scale of one axis. Where noise
        # nearer to least squares does as well, it gives new structures a much better start.
        if problem.fitted:
            near = judge.fitted(judge.draft(start.source, judge.least_squares), effort=3)
            draft = near if math.isclose(judge.rmse(near, judge.train), start.train_rmse, rel_tol=2e-3) else draft
        self._first_noise = draft.noise
        ledger.behaviours.setdefault(judge.behaviour(draft))

    def breed(
        self, proposer: Proposer, families: list[tuple[int, list[Candidate], int]], children: int, cycle: int
    ) -> list[Attempt]:
        """Each family is an island, the parents drawn from it, and a seed."""
        best = [min(parents, key=lambda parent: parent.train_rmse) for _, parents, _ in families]
        weak = {parent: self._weaknesses(parent) for parent in dict.fromkeys(best) if proposer.reads_feedback}
        requests = [
            Request(
                tuple(Parent(parent.source, parent.train_rmse) for parent in parents),
                children,
                seed,
                weak.get(fittest, ""),
                tuple(self.ledger.refusals),
            )
            for (_, parents, seed), fittest in zip(families, best, strict=True)
        ]
        pending: list[tuple[Attempt, list[Candidate]]] = []
        for (island, parents, _), reply in zip(families, proposer.propose(self.problem, requests), strict=True):
            self.ledger.tokens += reply.tokens
            self.population.children[parents[0].id] += max(len(reply.sources), 1)
            for source in reply.sources or [""]:
                number, author = self.ledger.attempts + len(pending) + 1, reply.proposer or proposer.name
                attempt = Attempt(number, cycle, island, author, [parent.id for parent in parents], source)
                attempt.reason = None if source else reply.problem
                pending.append((attempt, parents))
        return self.admit(pending)

    def admit(self, pending: list[tuple[Attempt, list[Candidate]]]) -> list[Attempt]:
        """Workers run in any order, but all that depends on order is done here, so a seed decides the result."""
        written = [(attempt, parents) for attempt, parents in pending if attempt.source and self._is_new(attempt)]
        # Knowing them only saves a worker the fitting, so the latest will do.
        latest = set(itertools.islice(reversed(self.ledger.behaviours), _BEHAVIOURS_SENT))
        settings = self.problem.max_lines, self._bound, latest
        noises = [parents[0].noise if parents[0].id else self._first_noise for _, parents in written]
        calls = [(attempt.source, noise, *settings) for (attempt, _), noise in zip(written, noises, strict=True)]
        for (attempt, parents), outcome in zip(written, self.workers.map(Judge.assess, calls), strict=True):
            if isinstance(outcome, Refused):
                self._refuse(attempt, outcome)
            elif outcome.candidate is None or outcome.behaviour in self.ledger.behaviours:
                attempt.status = "duplicate"
            else:
                self.ledger.behaviours |= dict.fromkeys(
                    [outcome.behaviour, outcome.fitted_behaviour, digest(attempt.source)]
                )
                self._accept(attempt, outcome.candidate, parents)
        self.ledger.statuses.update(attempt.status for attempt, _ in pending)
        return [attempt for attempt, _ in pending]

    def _is_new(self, attempt: Attempt) -> bool:
        """By its text, which costs nothing to check."""
        if digest(attempt.source) in self.ledger.behaviours:
            attempt.status = "duplicate"
        return attempt.status != "duplicate"

    def _accept(self, attempt: Attempt, scored: Candidate, parents: list[Candidate]) -> None:
        earlier = sorted({name for parent in parents for name in parent.proposers} - {attempt.proposer})
        self.population.add(attempt.island, replace(scored, id=attempt.id, proposers=(*earlier, attempt.proposer)))
        attempt.status, attempt.source, attempt.size = "scored", scored.source, scored.size
        attempt.train_rmse, attempt.validation_rmse = scored.train_rmse, scored.validation_rmse

    def _refuse(self, attempt: Attempt, refusal: Refused) -> None:
        attempt.status, attempt.reason = "hopeless" if isinstance(refusal, Hopeless) else "refused", str(refusal)
        if attempt.status == "refused":
            others = [reason for reason in self.ledger.refusals if reason != refusal.reason]
            self.ledger.refusals = [*others, refusal.reason][-_REFUSALS_SHOWN:]

    def _weaknesses(self, parent: Candidate) -> str:
        draft = self.judge.draft(parent.source, parent.noise)
        return weaknesses(self.judge.train, draft.engine.estimate(self.judge.train, draft.noise, draft.constants))
