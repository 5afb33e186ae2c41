"""What the language-model proposers share: requests become prompts, and completions become replies."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from evolution.prompts import Prompt, Prompter
from evolution.proposers.base import Problem, Proposer, Reply, Request
from evolution.replies import extract_sources
from ke.errors import InputError

OVERLONG = "the prompt does not fit the model's context"


@dataclass(frozen=True)
class Completion:
    text: str = ""
    finish_reason: str | None = None
    tokens: int = 0
    problem: str | None = None  # why the model gave nothing


class LanguageModelProposer(Proposer):
    """A subclass supplies `complete` and `name`."""

    reads_feedback = True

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

    def propose(self, problem: Problem, requests: Sequence[Request]) -> list[Reply]:
        if not requests:
            return []
        prompter = Prompter(self.template, self.suggest_change, self.prefill)
        prompts = [prompter.prompt(problem, request) for request in requests]
        return [_reply(*pair) for pair in zip(prompts, self.complete(prompts), strict=True)]


def is_overlong(message: str) -> bool:
    """Engines have no common error type for a prompt that is too long, so go by their wording."""
    wordings = r"context[ _](length|size|window)|maximum model length|(prompt|input) is too long"
    return re.search(wordings, message, re.IGNORECASE) is not None


def _reply(prompt: Prompt, completion: Completion) -> Reply:
    if completion.problem:
        return Reply((), completion.problem)
    cut = completion.finish_reason in ("length", "abort", "error", "repetition", "content_filter")
    if sources := extract_sources(prompt.prefill + completion.text, cut):
        return Reply(tuple(sources), tokens=completion.tokens)
    if cut:
        problem = f"the reply was cut off ({completion.finish_reason}) before a whole function"
    elif completion.text.strip():
        problem = "the reply has no filter that parses"
    else:
        problem = "the reply is empty"
    return Reply((), problem, completion.tokens)
