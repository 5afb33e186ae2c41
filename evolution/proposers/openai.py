"""A language model behind any server that speaks OpenAI's chat API."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.pool import ThreadPool
from typing import Any
from urllib.parse import urlsplit

import openai

from evolution.prompts import Prompt
from evolution.proposers.language_model import OVERLONG, Completion, LanguageModelProposer, is_overlong
from ke.errors import InputError

DEFAULT_URL = "http://127.0.0.1:8000/v1"
RETRIES = 3  # of each request, by the client, with backoff
CONNECT_SECONDS = 10.0
PATIENCE = 8  # requests lost, in batches with no answer at all, before the server counts as down

# The client does not validate what it is sent, so a page that is not the API's fails in one of these ways.
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class _Failure:
    cause: str
    transient: bool


class OpenAIProposer(LanguageModelProposer):
    """Asks a language model on an OpenAI-compatible server. A key, if one is needed, is read from OPENAI_API_KEY.

    Args:
        model: The model's name on the server. By default, the server's only model.
        base_url: The server's address. By default OPENAI_BASE_URL, or else http://127.0.0.1:8000/v1.
        temperature: The sampling temperature.
        max_tokens: The most tokens in one reply, reasoning included. By default, the server's limit.
        concurrency: How many requests to have open at once.
        timeout: Seconds to wait for one reply.
        template: A Jinja file to use in place of the shipped prompt.
        suggest_change: Name one change to make in each prompt.
        prefill: Start the reply with the code fence and the signature. Small models need it; it skips reasoning.
            The server must support `continue_final_message`, as vLLM does.
    """

    def __init__(
        self,
        model: str | None = None,
        base_url: str | None = None,
        temperature: float = 0.8,
        max_tokens: int | None = None,
        concurrency: int = 32,
        timeout: float = 1200.0,
        template: str | None = None,
        suggest_change: bool = True,
        prefill: bool = False,
    ) -> None:
        super().__init__(temperature, max_tokens, template, suggest_change, prefill)
        if concurrency < 1:
            raise InputError(f"The proposer's concurrency must be at least 1, not {concurrency}.")
        if not timeout > 0:
            raise InputError(f"The proposer's timeout must be above 0, not {timeout}.")
        self.model = model
        self.base_url = base_url or os.environ.get("OPENAI_BASE_URL") or DEFAULT_URL
        self.concurrency = concurrency
        self.timeout = timeout
        self._lost = 0

    @property
    def name(self) -> str:
        """Plain `openai` until the first `propose`, if the model's name has to come from the server."""
        return f"openai:{self.model}" if self.model else "openai"

    def complete(self, prompts: Sequence[Prompt]) -> list[Completion]:
        # The client holds the key, so it is never kept on the proposer. ThreadPool, unlike an executor, does not
        # make an error or Ctrl-C wait for the requests still open.
        with self._client() as client, ThreadPool(min(self.concurrency, len(prompts))) as pool:
            self.model = self.model or self._only_model(client)
            finished = dict(pool.imap_unordered(lambda i: (i, self._ask(client, prompts[i])), range(len(prompts))))
        results = [finished[i] for i in range(len(prompts))]

        failures = [result for result in results if isinstance(result, _Failure)]
        self._lost = self._lost + len(failures) if len(failures) == len(results) else 0
        if self._lost >= PATIENCE or (self._lost and not any(failure.transient for failure in failures)):
            raise self._error(failures[-1].cause)
        return [Completion(problem=f"the server {r.cause}") if isinstance(r, _Failure) else r for r in results]

    def _client(self) -> openai.OpenAI:
        try:
            url = urlsplit(self.base_url)
            valid = url.scheme in ("http", "https") and url.hostname and url.port != 0 and self.base_url.isprintable()
        except ValueError:
            valid = False
        if not valid:
            raise InputError(f"The proposer's base_url must look like {DEFAULT_URL}, not {self.base_url!r}.")
        if not (_key().isascii() and _key().isprintable()):
            raise InputError("OPENAI_API_KEY holds characters that a key cannot have.")
        return openai.OpenAI(
            base_url=self.base_url,
            api_key=_key() or "none",  # the client insists on one
            timeout=openai.Timeout(self.timeout, connect=CONNECT_SECONDS),
            max_retries=RETRIES,
        )

    def _only_model(self, client: openai.OpenAI) -> str:
        try:
            names = [model.id for model in client.models.list().data]
        except (openai.APIError, *_MALFORMED) as error:
            raise self._error(self._failure(error).cause) from None
        if len(names) != 1:
            listed = ", ".join(map(str, names[:10])) or "none"
            raise self._error(f"has {len(names)} models ({listed}); choose one with --model.proposer.model")
        return names[0]

    def _ask(self, client: openai.OpenAI, prompt: Prompt) -> Completion | _Failure:
        body: dict[str, Any] = {"messages": prompt.messages, "temperature": self.temperature, "seed": prompt.seed}
        if self.max_tokens is not None:
            body["max_tokens"] = self.max_tokens
        if prompt.prefill:
            body["extra_body"] = {"continue_final_message": True, "add_generation_prompt": False}
        try:
            response = client.chat.completions.create(model=str(self.model), **body)
            choice = response.choices[0]
            tokens = int(response.usage.completion_tokens or 0) if response.usage else 0
            return Completion(str(choice.message.content or ""), choice.finish_reason, tokens)
        except (openai.APIError, *_MALFORMED) as error:
            status = getattr(error, "status_code", None)
            if status == 413 or (status in (400, 422, 500) and is_overlong(str(error))):
                return Completion(problem=f"{OVERLONG}: {_quote(error)}")
            return self._failure(error)

    def _failure(self, error: Exception) -> _Failure:
        """Raises at once if every request is bound to fail in the same way."""
        if isinstance(error, openai.APIConnectionError):
            cause = error.__cause__ or error
            if isinstance(error, openai.APITimeoutError) and type(cause).__name__ != "ConnectTimeout":
                return _Failure(f"gave no reply in {self.timeout:g} seconds", transient=True)
            return _Failure(f"cannot be reached: {_quote(cause)}", transient=False)
        if not isinstance(error, openai.APIStatusError):
            is_web_page = isinstance(error, AttributeError) and isinstance(error.obj, str)  # the client returns text
            return _Failure("sent something that is not a reply of the OpenAI API", transient=not is_web_page)
        status = error.status_code
        # `from None`, here and above: the client's error may quote the key.
        if status == 401:
            raise self._error("refused the key in OPENAI_API_KEY" if _key() else "needs OPENAI_API_KEY set") from None
        if status == 403:
            raise self._error(f"denied access; check OPENAI_API_KEY: {_quote(error)}") from None
        if status in (404, 405):
            model = f"the model's name ({self.model}) and " if self.model else ""
            raise self._error(
                f"answered {status}; check {model}base_url, which usually ends in /v1: {_quote(error)}"
            ) from None
        return _Failure(f"answered {status}: {_quote(error)}", transient=status in (408, 409, 429) or status >= 500)

    def _error(self, cause: str) -> InputError:
        return InputError(f"The server at {self.base_url} {cause}")


def _key() -> str:
    return os.environ.get("OPENAI_API_KEY", "").strip()


def _quote(error: BaseException) -> str:
    """An error's own words on one short line, without the key, which some servers echo."""
    body = getattr(error, "body", None)
    text = str(body["message"] if isinstance(body, dict) and "message" in body else error)
    if _key():
        text = text.replace(_key(), "[key]")
    return " ".join(text.split())[:300]
