"""The search's account of what it has tried and spent."""

from collections import Counter
from typing import Any

from evolution.candidate import Attempt
from evolution.proposers.base import Reply


class Counters:
    def __init__(self) -> None:
        self.statuses: Counter[str] = Counter()
        self.requests = self.retries = 0
        self.tokens = self.prompt_tokens = 0  # written and read
        self.unscored_tokens = 0  # of both kinds, in replies that were still waiting when the search stopped
        self.behaviours: dict[str, None] = {}  # a set that keeps its order
        self.refusals: list[str] = []  # the latest reasons
        self.unlogged: list[Attempt] = []  # not yet in attempts.jsonl

    @property
    def attempts(self) -> int:
        return self.statuses.total()

    @property
    def all_tokens(self) -> int:
        return self.tokens + self.prompt_tokens

    def charge(self, reply: Reply) -> None:
        self.requests += 1
        self.retries += reply.retries
        self.tokens += reply.tokens
        self.prompt_tokens += reply.prompt_tokens

    def enter(self, attempt: Attempt) -> None:
        self.statuses[attempt.status] += 1
        self.unlogged.append(attempt)

    def totals(self) -> dict[str, Any]:
        names = ("requests", "retries", "tokens", "prompt_tokens", "unscored_tokens")
        return {"attempts": dict(self.statuses)} | {name: getattr(self, name) for name in names}

    def state_dict(self) -> dict[str, Any]:
        state = vars(self) | {"statuses": dict(self.statuses), "behaviours": list(self.behaviours)}
        del state["unlogged"]
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state, statuses=Counter(state["statuses"]), behaviours=dict.fromkeys(state["behaviours"]))
