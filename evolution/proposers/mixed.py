"""Several proposers in one search."""

import itertools
import random
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch

from evolution.proposers.base import Problem, Proposer, Reply, Request, in_order
from evolution.proposers.locks import Lock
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
        self.concurrent = any(proposer.concurrent for proposer in proposers)
        self.costly = any(proposer.costly for proposer in proposers)
        self._locks = [Lock() for _ in proposers]  # for proposers that are not concurrent

    @property
    def name(self) -> str:
        return "+".join(proposer.name for proposer in self.proposers)

    def note_device(self, device: torch.device) -> None:
        for proposer in self.proposers:
            proposer.note_device(device)

    def check(self) -> None:
        for proposer in self.proposers:
            proposer.check()

    def close(self) -> None:
        for proposer in self.proposers:
            proposer.close()

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        return in_order(self.stream(problem, requests))

    def stream(self, problem: Problem, requests: Sequence[Request]) -> Iterator[tuple[int, Reply]]:
        chosen = [random.Random(f"mix {request.seed}").choices(self.proposers, self.weights)[0] for request in requests]
        local, remote = [], []
        for proposer, lock in zip(self.proposers, self._locks, strict=True):
            places = [i for i, choice in enumerate(chosen) if choice is proposer]
            share = [requests[i] for i in places]
            if share and proposer.concurrent:  # sent now, so that a server works while the others do
                remote.append(_credited(proposer, places, proposer.stream(problem, share)))
            elif share:
                local.append(_credited(proposer, places, _with_lock(lock, proposer, problem, share)))
        return itertools.chain(*local, *remote)


def _with_lock(lock: Lock, proposer: Proposer, problem: Problem, share: list[Request]) -> Iterator[tuple[int, Reply]]:
    with lock:
        replies = list(proposer.stream(problem, share))
    yield from replies


def _credited(proposer: Proposer, places: list[int], own: Iterable[tuple[int, Reply]]) -> Iterator[tuple[int, Reply]]:
    for index, reply in own:
        yield places[index], replace(reply, proposer=reply.proposer or proposer.name)
