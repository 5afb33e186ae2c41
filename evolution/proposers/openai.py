"""A language model behind any server that speaks OpenAI's chat API."""

import json
import os
from collections.abc import Iterator, Sequence
from typing import Any

from evolution.prompts import Prompt
from evolution.proposers.language_model import Completion, LanguageModelProposer
from evolution.proposers.locks import Lock
from evolution.proposers.server.background import Background
from evolution.proposers.server.client import Client
from evolution.proposers.server.credentials import DEFAULT_URL, check_address
from evolution.proposers.server.cuts import Cuts
from evolution.proposers.server.parameters import LIMITS, REQUIRED, Refused
from evolution.proposers.server.session import Session
from ke.errors import InputError

_TRIAL, _TRIAL_PREFILL = "Reply with the word OK, and nothing else.", "The word is:\n"


class OpenAIProposer(LanguageModelProposer):
    """Asks a language model on an OpenAI-compatible server. A key, if one is needed, is read from OPENAI_API_KEY.

    Args:
        model: The model's name on the server. By default, the server's only model.
        base_url: The server's address. By default OPENAI_BASE_URL, or else http://127.0.0.1:8000/v1.
        temperature: The sampling temperature, or null for the server's own.
        max_tokens: The most tokens in one reply, reasoning included. By default, the server's limit.
        concurrency: How many requests to have open at once.
        timeout: Seconds to wait for one reply.
        template: A Jinja file to use in place of the shipped prompt.
        suggest_change: Name one change to make in each prompt.
        prefill: Start the reply with the code fence and the signature. Small models need it; it skips reasoning.
            The server must support `continue_final_message`, as vLLM does.
        patience: Seconds to wait for a server that has stopped answering, before the search ends.
        extra_body: Further parameters of each request, such as `reasoning_effort`. They win over ours, and null
            leaves one out, as in `{"seed": null}`.
    """

    concurrent = True

    def __init__(
        self,
        model: str | None = None,
        base_url: str | None = None,
        temperature: float | None = 0.8,
        max_tokens: int | None = None,
        concurrency: int = 32,
        timeout: float = 1200.0,
        template: str | None = None,
        suggest_change: bool = True,
        prefill: bool = False,
        patience: float = 120.0,
        extra_body: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(temperature, max_tokens, template, suggest_change, prefill)
        if concurrency < 1:
            raise InputError(f"The proposer's concurrency must be at least 1, not {concurrency}.")
        if not timeout > 0:
            raise InputError(f"The proposer's timeout must be above 0, not {timeout}.")
        if not patience >= 0:
            raise InputError(f"The proposer's patience must be at least 0, not {patience}.")
        self.model = model
        self.base_url = base_url or os.environ.get("OPENAI_BASE_URL") or DEFAULT_URL
        check_address(self.base_url)  # now, before a config that may hold a password is saved
        self.concurrency = concurrency
        self.timeout = timeout
        self.patience = patience
        self.extra_body = _checked(extra_body or {})
        self._refused, self._cuts = Refused(), Cuts()
        self._lock = Lock()
        self._open: tuple[Background, Session] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": None}  # it holds the key

    @property
    def name(self) -> str:
        """Plain `openai` until `check` or the first `propose`, if the model's name has to come from the server."""
        return f"openai:{self.model}" if self.model else "openai"

    def check(self) -> None:
        super().check()
        background, session = self._connect()
        self.model = background.run(session.find_model(self.model))
        # With a search's parameters, and left to finish, which shows whether the model reasons.
        trial = Prompt(_TRIAL, _TRIAL_PREFILL if self.prefill else "", seed=0)
        self._cuts.marked(trial, background.run(session.try_out(self._body(trial))))

    def close(self) -> None:
        with self._lock:
            opened, self._open = self._open, None
        if opened:
            opened[0].close()

    def complete(self, prompts: Sequence[Prompt]) -> list[Completion]:
        finished = dict(self.completions(prompts))
        return [finished[index] for index in range(len(prompts))]

    def completions(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        background, session = self._connect()
        self.model = self.model or background.run(session.find_model(None))
        return background.as_completed([self._ask(session, prompt) for prompt in prompts])

    async def _ask(self, session: Session, prompt: Prompt) -> Completion:
        return self._cuts.marked(prompt, await session.complete(self._body(prompt)))

    def _connect(self) -> tuple[Background, Session]:
        with self._lock:
            if self._open is None:
                client = Client(self.base_url, self.timeout)
                self._open = Background(client.close), Session(client, self.concurrency, self.patience, self._refused)
            return self._open

    def _body(self, prompt: Prompt) -> dict[str, Any]:
        body: dict[str, Any] = {"model": self.model, "messages": prompt.messages}
        body |= {"temperature": self.temperature, "seed": prompt.seed}
        if not any(map(self.extra_body.get, LIMITS)):  # servers refuse both at once
            body["max_tokens"] = self.max_tokens
        if prompt.prefill:
            body |= {"continue_final_message": True, "add_generation_prompt": False}
        return {name: value for name, value in (body | self.extra_body).items() if value is not None}


def _checked(extra_body: dict[str, Any]) -> dict[str, Any]:
    for name in (*REQUIRED, "stream"):
        if name in extra_body:
            raise InputError(f"The proposer's extra_body cannot set {name}, which the proposer decides.")
    try:
        json.dumps(extra_body, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"The proposer's extra_body must be JSON: {error}.") from None
    return dict(extra_body)
