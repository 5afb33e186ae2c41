"""One iteration of the search: parents are drawn, children proposed, and those that run join their island."""

import hashlib
from collections import Counter
from dataclasses import replace
from typing import Any

from evolution.candidate import Attempt, Candidate
from evolution.judge import Draft, Hopeless, Judge
from evolution.population import Population
from evolution.proposers.base import Parent, Problem, Proposer, Request
from evolution.weaknesses import weaknesses
from ke.errors import Refused

_HOPELESS = 3  # times the start's error
_REFUSALS_SHOWN = 3


def derived_seed(*parts: object) -> int:
    """By hashing: there is no random state to save, and models' samplers get seeds that are far apart."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=4).digest()) >> 1


class Ledger:
    """What the search has tried so far."""

    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.tokens = 0
        self.behaviours: set[str] = set()
        self.refusals: list[str] = []  # the latest reasons

    @property
    def attempts(self) -> int:
        return self.statuses.total()

    def state_dict(self) -> dict[str, Any]:
        return vars(self) | {"statuses": dict(self.statuses), "behaviours": sorted(self.behaviours)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state, statuses=Counter(state["statuses"]), behaviours=set(state["behaviours"]))


class Breeder:
    def __init__(
        self, problem: Problem, judge: Judge, population: Population, ledger: Ledger, start: Candidate
    ) -> None:
        self.problem, self.judge, self.population, self.ledger, self.start = problem, judge, population, ledger, start
        draft = judge.draft(start.source, start.noise)
        self._bound = _HOPELESS * judge.rmse(draft, judge.probe)
        ledger.behaviours.add(judge.behaviour(draft))

    def breed(
        self, proposer: Proposer, families: list[tuple[int, list[Candidate], int]], children: int, cycle: int
    ) -> list[Attempt]:
        """Each family is an island, the parents drawn from it, and a seed."""
        notes = {parents[0].id: parents[0] for _, parents, _ in families} if proposer.reads_feedback else {}
        weak = {key: self._weaknesses(parent) for key, parent in notes.items()}
        requests = [
            Request(
                tuple(Parent(parent.source, parent.train_rmse) for parent in parents),
                children,
                seed,
                weak.get(parents[0].id, ""),
                tuple(self.ledger.refusals),
            )
            for _, parents, seed in families
        ]
        pending = []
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
        """The work runs on threads, but all that depends on its order is done here, so a seed decides the result."""
        written = [(attempt, parents) for attempt, parents in pending if attempt.source]
        screened = self.judge.each(lambda item: self._screen(item[0].source, item[1][0]), written)
        novel = []
        for (attempt, parents), outcome in zip(written, screened, strict=True):
            if isinstance(outcome, Refused):
                self._refuse(attempt, outcome)
            elif outcome[1] in self.ledger.behaviours:
                attempt.status = "duplicate"
            else:
                self.ledger.behaviours.add(outcome[1])
                novel.append((attempt, parents, outcome[0]))
        for (attempt, parents, _), result in zip(
            novel, self.judge.each(lambda item: self._score(item[2]), novel), strict=True
        ):
            if isinstance(result, Refused):
                self._refuse(attempt, result)
                continue
            scored, behaviour = result
            authors = {name for parent in parents for name in parent.proposers} - {attempt.proposer}
            self.population.add(
                attempt.island, replace(scored, id=attempt.id, proposers=(*sorted(authors), attempt.proposer))
            )
            self.ledger.behaviours.add(behaviour)
            attempt.status, attempt.source, attempt.size = "scored", scored.source, scored.size
            attempt.train_rmse, attempt.validation_rmse = scored.train_rmse, scored.validation_rmse
        self.ledger.statuses.update(attempt.status for attempt, _ in pending)
        return [attempt for attempt, _ in pending]

    def _screen(self, source: str, parent: Candidate) -> tuple[Draft, str]:
        draft = self.judge.screen(source, parent.noise, self.problem.max_lines, self._bound)
        return draft, self.judge.behaviour(draft)

    def _score(self, draft: Draft) -> tuple[Candidate, str]:
        fitted = self.judge.fitted(draft)
        return self.judge.score(fitted), self.judge.behaviour(fitted)

    def _refuse(self, attempt: Attempt, refusal: Refused) -> None:
        attempt.status, attempt.reason = "hopeless" if isinstance(refusal, Hopeless) else "refused", str(refusal)
        if attempt.status == "refused":
            others = [reason for reason in self.ledger.refusals if reason != refusal.reason]
            self.ledger.refusals = [*others, refusal.reason][-_REFUSALS_SHOWN:]

    def _weaknesses(self, parent: Candidate) -> str:
        draft = self.judge.draft(parent.source, parent.noise)
        return weaknesses(self.judge.train, draft.engine.estimate(self.judge.train, draft.noise, draft.constants))
