"""What the language-model proposers share: requests become prompts, and completions become replies."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from evolution.prompts import Prompt, Prompter
from evolution.proposers.base import Problem, Proposer, Reply, Request, in_order
from evolution.replies import extract_sources
from ke.errors import InputError

OVERLONG = "the prompt does not fit the model's context"


@dataclass(frozen=True)
class Completion:
    text: str = ""
    finish_reason: str | None = None
    tokens: int = 0
    problem: str | None = None  # why the model gave nothing
    prompt_tokens: int = 0
    retries: int = 0


class LanguageModelProposer(Proposer):
    """A subclass supplies `complete` and `name`."""

    reads_feedback = True
    costly = True

    def __init__(
        self, temperature: float, max_tokens: int | None, template: str | None, suggest_change: bool, prefill: bool
    ) -> None:
        if not temperature >= 0:
            raise InputError(f"The proposer's temperature must be at least 0, not {temperature}.")
        if max_tokens is not None and max_tokens < 1:
            raise InputError(f"The proposer's max_tokens must be at least 1, not {max_tokens}.")
        self.temperature = temperature
        self.max_tokens = max_tokens
        self.template = template
        self.suggest_change = suggest_change
        self.prefill = prefill

    @abstractmethod
    def complete(self, prompts: Sequence[Prompt]) -> list[Completion]:
        """One completion a prompt, in order."""

    def completions(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        """Each prompt's index and its completion, as they arrive."""
        return enumerate(self.complete(prompts))

    def check(self) -> None:
        self._prompter()

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        return in_order(self.stream(problem, requests))

    def stream(self, problem: Problem, requests: Sequence[Request]) -> Iterator[tuple[int, Reply]]:
        if not requests:
            return iter(())
        prompter = self._prompter()
        prompts = [prompter.prompt(problem, request) for request in requests]
        return ((index, _reply(prompts[index], completion)) for index, completion in self.completions(prompts))

    def _prompter(self) -> Prompter:
        return Prompter(self.template, self.suggest_change, self.prefill)


def is_overlong(message: str) -> bool:
    """Engines have no common error type for a prompt that is too long, so go by their wording."""
    wordings = r"context[ _](length|size|window)|maximum model length|(prompt|input) is too long"
    return re.search(wordings, message, re.IGNORECASE) is not None


def _reply(prompt: Prompt, completion: Completion) -> Reply:
    cut = completion.finish_reason in ("length", "abort", "error", "repetition", "content_filter")
    sources = () if completion.problem else tuple(extract_sources(prompt.prefill + completion.text, cut))
    if sources or completion.problem:
        problem = completion.problem
    elif cut:
        problem = f"the reply was cut off ({completion.finish_reason}) before a whole function"
    elif completion.text.strip():
        problem = "the reply has no filter that parses"
    else:
        problem = "the reply is empty"
    return Reply(sources, problem, completion.tokens, None, completion.prompt_tokens, completion.retries)
