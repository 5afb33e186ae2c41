"""Asks the proposer in the background, so that early replies are scored while it writes the others."""

import threading
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from evolution.evaluator import digest
from evolution.proposers.base import Problem, Proposer, Reply, Request
from evolution.reply_cache import ReplyCache
from ke.errors import InputError


class Sampler:
    def __init__(self, proposer: Proposer, problem: Problem, cache: ReplyCache) -> None:
        self.proposer, self.problem, self._cache = proposer, problem, cache
        self._cached = cache.read()
        self._sent: dict[str, Future[Reply]] = {}
        self._thread: threading.Thread | None = None

    def ask(self, requests: Sequence[Request]) -> list[Future[Reply]]:
        """Returns a future for each request. One that the last call sent, or that is cached, is not sent again."""
        keys = [digest(repr((request.parents, request.children, request.seed))) for request in requests]
        self._sent = {key: future for key, future in self._sent.items() if key in keys}
        fresh = []
        for key, request in zip(keys, requests, strict=True):
            if key not in self._sent:
                future = self._sent[key] = Future()
                if key in self._cached:
                    future.set_result(self._cached.pop(key))
                else:
                    fresh.append((key, request, future))
        if fresh:
            if self._thread and not self.proposer.concurrent:
                self._thread.join()
            self._thread = threading.Thread(target=self._receive, args=(fresh,), name="proposer", daemon=True)
            self._thread.start()
        return [self._sent[key] for key in keys]

    def paid_tokens(self) -> int:
        return sum(reply.tokens + reply.prompt_tokens for reply in self._cache.read().values())

    def _receive(self, batch: list[tuple[str, Request, Future[Reply]]]) -> None:
        failure: BaseException = InputError(f"the proposer {self.proposer.name} must give one reply for each request")
        try:
            for index, reply in self.proposer.stream(self.problem, [request for _, request, _ in batch]):
                key, _, future = batch[index]
                # A request that got nothing cost nothing, and deserves another try.
                if self.proposer.costly and (reply.sources or reply.tokens or reply.prompt_tokens):
                    self._cache.add(key, replace(reply, proposer=reply.proposer or self.proposer.name))
                future.set_result(reply)
        except BaseException as error:  # the main thread raises it
            failure = error
        for _, _, future in batch:
            if not future.done():
                future.set_exception(failure)
