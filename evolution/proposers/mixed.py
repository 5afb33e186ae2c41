"""Several proposers in one search."""

import random
from collections.abc import Sequence
from dataclasses import replace

from evolution.proposers.base import Problem, Proposer, Reply, Request
from ke.errors import InputError


class MixedProposer(Proposer):
    """Hands each request to one of several proposers, which then build on each other's children.

    Args:
        proposers: The proposers.
        weights: How often each is asked, relative to the others. Equal by default.
    """

    def __init__(self, proposers: list[Proposer], weights: list[float] | None = None) -> None:
        self.proposers, self.weights = proposers, weights or [1.0] * len(proposers)
        if not proposers or len(self.weights) != len(proposers) or min(self.weights) <= 0:
            raise InputError("a mix needs at least one proposer, and one positive weight for each")
        self.reads_feedback = any(proposer.reads_feedback for proposer in proposers)

    @property
    def name(self) -> str:
        return "+".join(proposer.name for proposer in self.proposers)

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        chosen = [random.Random(f"mix {request.seed}").choices(self.proposers, self.weights)[0] for request in requests]
        replies: dict[int, Reply] = {}
        for proposer in self.proposers:
            places = [i for i, choice in enumerate(chosen) if choice is proposer]
            answers = proposer.propose(problem, [requests[i] for i in places]) if places else []
            for i, reply in zip(places, answers, strict=True):
                replies[i] = replace(reply, proposer=reply.proposer or proposer.name)
        return [replies[i] for i in range(len(requests))]
