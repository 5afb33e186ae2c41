"""One exchange with the server, and what came of it. Nothing that leaves here holds the key."""

import asyncio
import json
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from email.utils import mktime_tz, parsedate_tz
from typing import Any, Literal

import openai

from evolution.proposers.language_model import OVERLONG, Completion, is_overlong
from evolution.proposers.server.credentials import read_key, without_key
from evolution.proposers.server.parameters import named_in

CONNECT_SECONDS = 10.0
LISTING_SECONDS = 30.0
_NOT_THE_API = "sent something that is not a reply of the OpenAI API"
_OUT_OF_TOKENS = "output limit was reached"  # OpenAI's 400 for a reply that is cut inside its reasoning

Kind = Literal[
    "passing",  # temporary: a retry may succeed
    "unreachable",  # nothing took the connection
    "page",  # a web page came back
    "setting",  # the address or the model's name is not known there
    "account",  # the key is refused, or its credit is spent
    "rejected",  # this request will never be taken
]


@dataclass(frozen=True)
class Fault:
    kind: Kind
    cause: str  # completes a sentence that starts with "the server"
    retry_after: float | None = None  # seconds
    tokens: int = 0
    prompt_tokens: int = 0
    parameter: str | None = None  # of a rejected request, if the server names one


class Client:
    def __init__(self, url: str, timeout: float) -> None:
        self.url, self._timeout, self._key = url, timeout, read_key()
        self._api = openai.AsyncOpenAI(
            base_url=url,
            api_key=self._key or "none",  # the library insists on one
            timeout=openai.Timeout(None, connect=CONNECT_SECONDS),
            max_retries=0,
        )

    async def close(self) -> None:
        await self._api.close()

    async def models(self) -> list[str] | Fault:
        match await self._exchange(None, min(self._timeout, LISTING_SECONDS)):
            case Fault() as fault:
                return fault
            case {"data": list(models)} if all(isinstance(model, dict) and "id" in model for model in models):
                return [self._quote(model["id"]) for model in models]
        return Fault("passing", _NOT_THE_API)

    async def chat(self, body: dict[str, Any]) -> Completion | Fault:
        content = await self._exchange(body, self._timeout)
        match content:
            case Fault(kind="rejected") if _OUT_OF_TOKENS in content.cause:
                return Completion("", "length", content.tokens, prompt_tokens=content.prompt_tokens)
            case Fault():
                return Completion(problem=content.cause) if content.cause.startswith(OVERLONG) else content
            case {"choices": list(choices)} if found := [one for one in map(self._choice, choices) if one]:
                usage = _usage(content)
                return replace(found[0], others=tuple(found[1:]), context_tokens=usage.get("prompt_tokens", 0), **usage)
            case {"error": error} if error:  # gateways send one with status 200
                return Fault("passing", f"answered with an error: {self._quote(_message(content))}", **_usage(content))
        return Fault("passing", _NOT_THE_API, **_usage(content))

    def _choice(self, choice: Any) -> Completion | None:
        match choice:
            case {"message": dict(message)}:
                text, in_parts = _text(message.get("content"))
                apart = in_parts or bool(message.get("reasoning") or message.get("reasoning_content"))
                return Completion(without_key(text, self._key), str(choice.get("finish_reason")), reasoned_apart=apart)
        return None

    async def _exchange(self, body: dict[str, Any] | None, seconds: float) -> Any:
        """The answer's JSON, or a Fault."""
        try:
            async with asyncio.timeout(seconds):  # the library's own timeout restarts with each byte
                if body is None:
                    data = await self._api.get("/models", cast_to=bytes)
                else:
                    data = await self._api.post("/chat/completions", cast_to=bytes, body=body)
        except TimeoutError:
            return Fault("passing", f"gave no reply in {seconds:g} seconds")
        except openai.APIStatusError as error:
            content = _json(error.response.content)
            message = error.response.text if content is None else _message(content)
            pause = retry_after(error.response.headers)
            fault = self._refusal(error.status_code, message, error.code, body, pause is not None)
            return replace(fault, retry_after=pause, **_usage(content))
        except Exception as error:  # the library wraps only some of what a broken connection raises
            cause = error.__cause__ or error
            words = self._quote(str(cause) or type(cause).__name__)
            if type(cause).__name__ in ("ConnectError", "ConnectTimeout", "ProxyError"):
                return Fault("unreachable", f"cannot be reached: {words}")
            return Fault("passing", f"broke off the connection: {words}")
        if data.lstrip().startswith(b"<"):
            return Fault("page", f"{_NOT_THE_API}, but a web page; check base_url, which usually ends in /v1")
        return _json(data)

    def _refusal(self, status: int, message: str, code: str | None, body: dict[str, Any] | None, later: bool) -> Fault:
        words = self._quote(message)
        if status == 413 or (status in (400, 422, 500) and is_overlong(f"{code} {message}")):
            return Fault("rejected", f"{OVERLONG}: {words}")
        if status == 401:
            return Fault("account", "refused the key in OPENAI_API_KEY" if self._key else "needs OPENAI_API_KEY set")
        if (status == 402 and not later) or code == "insufficient_quota":
            return Fault("account", f"says that the credit is spent: {words}")
        if status == 403:
            return Fault("setting", f"denied access; check OPENAI_API_KEY: {words}")
        if status in (404, 405, 501):
            model = f"the model's name ({body['model']}) and " if body else ""
            return Fault("setting", f"answered {status}; check {model}base_url, which usually ends in /v1: {words}")
        if status in (402, 408, 409, 425, 429) or status >= 500:  # with 402, open requests have reserved the credit
            return Fault("passing", f"answered {status}: {words}")
        parameter = named_in(message, body) if body and status in (400, 422) else None
        return Fault("rejected", f"answered {status}: {words}", parameter=parameter)

    def _quote(self, words: object) -> str:
        """The server's words on one short line, without the key or terminal control characters."""
        line = " ".join(without_key(str(words), self._key).split())[:300]
        return "".join(character if character.isprintable() else "?" for character in line)


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The seconds that the server asks us to wait, if it does."""
    for name, unit in ("retry-after-ms", 1e-3), ("retry-after", 1.0):
        with suppress(KeyError, ValueError):
            if (seconds := float(headers[name]) * unit) >= 0:
                return seconds
    with suppress(ValueError, OverflowError):
        if date := parsedate_tz(headers.get("retry-after", "")):
            now = parsedate_tz(headers.get("date", ""))  # the server's clock may differ from ours
            return max(mktime_tz(date) - (mktime_tz(now) if now else time.time()), 0.0)
    return None


def _json(data: bytes) -> Any:
    try:
        return json.loads(data.decode("utf-8-sig", "replace"))
    except (ValueError, RecursionError):
        return None


def _message(content: Any) -> str:
    match content:
        case [{"error": _} as first, *_]:  # Gemini
            return _message(first)
        case {"error": {"metadata": {"raw": str(raw)}}} if raw:  # OpenRouter, with its provider's answer
            return _message(_json(raw.encode(errors="replace")) or raw)
        case {"error": {"message": str(words), "param": str(name)}} if name not in words:
            return f"{name}: {words}"
        case {"error": {"message": words}} | {"error": words} | {"message": words} | {"detail": words}:
            return str(words)
    return str(content)


def _text(content: Any) -> tuple[str, bool]:
    """The answer, and whether it came in parts of which some were reasoning."""
    if not isinstance(content, list):
        return content if isinstance(content, str) else "", False
    parts = [part for part in content if isinstance(part, dict)]
    answer = [part for part in parts if part.get("type") not in ("thinking", "reasoning")]
    return "".join(part["text"] for part in answer if isinstance(part.get("text"), str)), len(answer) < len(parts)


def _usage(content: Any) -> dict[str, Any]:
    counts = {}
    for ours, theirs in ("tokens", "completion_tokens"), ("prompt_tokens", "prompt_tokens"):
        with suppress(LookupError, TypeError, ValueError, OverflowError):
            if 0 <= (count := int(content["usage"][theirs])) < 2**31:
                counts[ours] = count
    return counts
