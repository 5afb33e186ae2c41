"""When to ask again, when to give up on a request, and when to give up on the server."""

import asyncio
import logging
import random
import time
from dataclasses import dataclass, field, replace
from typing import Any

from evolution.proposers.base import ServerDown
from evolution.proposers.language_model import Completion
from evolution.proposers.server.client import Client, Fault
from evolution.proposers.server.parameters import Refused
from ke.errors import InputError

RETRIES = 3  # of a request that fails while the server is up
OUTAGES = 3  # the most that one request waits through, since it may be what brings the server down
SUSPECT = 8  # the server counts as down once this many requests fail with no answer in between
FIRST_WAIT, LONGEST_WAIT, LONGEST_RETRY_AFTER = 1.0, 10.0, 60.0  # seconds

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Silence:
    """The time since the server's last answer."""

    failed: set[object] = field(default_factory=set)  # the failed requests that were made in this time
    deadline: float | None = None  # set once the server seems to be down


class Session:
    """All of a proposer's requests. It lives on one event loop, and so needs no locks."""

    def __init__(self, client: Client, concurrency: int, patience: float, refused: Refused | None = None) -> None:
        self._client, self._patience, self._refused = client, patience, refused or Refused()
        self._slots = asyncio.Semaphore(concurrency)
        self._answered = False  # whether it has ever answered; until then a wrong setting is the likely fault
        self._listed: list[str] = []  # its models, if it has ever listed them
        self._silence = _Silence()
        self._open = 0
        self._exchange_ended = asyncio.Event()  # wakes its waiters whenever an exchange ends
        self._tokens = self._prompt_tokens = 0  # spent on the check, and charged to the next reply

    async def find_model(self, wanted: str | None) -> str:
        """The model to ask, once the address is known to be good."""
        names = await self._client.models()
        for retry in range(RETRIES):
            if isinstance(names, Fault) and names.kind == "passing":
                await asyncio.sleep(wait(names, retry))
                names = await self._client.models()
        if isinstance(names, Fault):
            if wanted is None or names.kind == "unreachable":
                raise InputError(self._message(names.cause))
            names = []
        self._listed = names or self._listed
        if wanted is None and len(names) != 1:
            listed = ", ".join(names[:10]) or "none"
            raise InputError(self._message(f"has {len(names)} models ({listed}); choose with --model.proposer.model"))
        return wanted or names[0]

    async def complete(self, body: dict[str, Any]) -> Completion:
        made_in, outages = self._silence, set()
        tries: list[Completion | Fault] = []
        suspects: dict[str, str] = {}  # parameters that this request goes without, and why
        strikes = 0
        async with self._slots:  # kept while waiting, which eases the load on a server that is struggling
            while True:
                tries.append(outcome := await self._chat(self._refused.mend(body, suspects)))
                if isinstance(outcome, Completion):
                    if not outcome.problem:
                        self._refused.confirm(suspects)
                    break
                if outcome.parameter:
                    suspects[outcome.parameter] = self._message(outcome.cause)
                    continue
                made_in.failed.add(asyncio.current_task())
                if down := await self._is_down(outcome):
                    outages.add(self._silence)
                strikes += not down
                if outcome.kind == "rejected" or strikes > RETRIES or len(outages) > OUTAGES:
                    outcome = Completion(problem=f"the server {outcome.cause}")
                    break
                await asyncio.sleep(wait(outcome, len(tries) - 1, down))
        tokens, prompt_tokens = sum(one.tokens for one in tries), sum(one.prompt_tokens for one in tries)
        if tokens or prompt_tokens:  # a reply that cost nothing must stay so, or a resumed search would not ask again
            tokens, prompt_tokens = tokens + self._tokens, prompt_tokens + self._prompt_tokens
            self._tokens = self._prompt_tokens = 0
        return replace(outcome, tokens=tokens, prompt_tokens=prompt_tokens, retries=len(tries) - 1)

    async def try_out(self, body: dict[str, Any]) -> Completion:
        """A request that must succeed. Only that shows which names and parameters a server takes."""
        try:
            completion = await self.complete(body)
            if problem := completion.problem:
                cause = problem.removeprefix("the server ")
                raise InputError(self._message(f"says that {problem}" if cause == problem else cause))
        except InputError as error:
            if not self._listed or body["model"] in self._listed:
                raise
            raise InputError(f"{error} (it lists {', '.join(self._listed[:10])})") from None
        self._tokens, self._prompt_tokens = completion.tokens, completion.prompt_tokens
        return completion

    async def _chat(self, body: dict[str, Any]) -> Completion | Fault:
        self._open += 1
        try:
            outcome = await self._client.chat(body)
        finally:
            self._open -= 1
            self._exchange_ended.set()
            self._exchange_ended.clear()
        if isinstance(outcome, Completion):
            self._answered = True
            self._silence = _Silence()
        return outcome

    async def _is_down(self, fault: Fault) -> bool:
        """Whether the server is at fault, and not the request. Raises if there is no hope."""
        silence, cause = self._silence, self._message(fault.cause)
        hopeless = ServerDown(cause) if self._answered else InputError(cause)
        wrong_setting = fault.kind == "setting" or (fault.kind in ("unreachable", "page") and not self._listed)
        if fault.kind == "account" or (wrong_setting and not self._answered):
            raise hopeless
        if fault.kind == "rejected":
            if (len(silence.failed) >= SUSPECT or not self._answered) and await self._stays_silent(silence):
                raise hopeless
            return False
        if not (fault.kind == "unreachable" or len(silence.failed) >= SUSPECT or await self._listing_fails()):
            return False
        if silence.deadline is None:
            silence.deadline = time.monotonic() + self._patience
            _log.warning("%s. Trying again for up to %g seconds.", cause.rstrip("."), self._patience)
        if time.monotonic() >= silence.deadline and await self._stays_silent(silence):
            raise ServerDown(self._message(f"has been down for {self._patience:g} seconds. It {fault.cause}"))
        return True

    async def _listing_fails(self) -> bool:
        """Whether listing the models fails too. That is free, and tells a server that is down from a bad request."""
        return bool(self._listed) and isinstance(await self._client.models(), Fault)

    async def _stays_silent(self, silence: _Silence) -> bool:
        """Whether the silence outlasts the open requests. It waits for them, since a slow model may yet answer one."""
        while self._open and self._silence is silence:
            await self._exchange_ended.wait()
        return self._silence is silence

    def _message(self, cause: str) -> str:
        return f"The server at {self._client.url} {cause}"


def wait(fault: Fault, retries: int, down: bool = False) -> float:
    """Seconds until the next try. The jitter keeps a batch from coming back all at once."""
    backoff = min(FIRST_WAIT * 2 ** min(retries, 30), LONGEST_WAIT) * random.SystemRandom().uniform(0.5, 1.0)
    if fault.retry_after is None:
        return backoff
    return max(min(fault.retry_after, LONGEST_RETRY_AFTER), backoff if down else 0.0)
