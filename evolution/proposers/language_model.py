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
    others: tuple["Completion", ...] = ()  # if the user has asked for several; the counts above cover them
    context_tokens: int = 0  # of the prompt, in the one try that gave this text
    prompt_cut: bool = False
    reasoned_apart: bool = False  # whether the server has split reasoning off the text
    in_reasoning: bool = False  # whether the text starts inside reasoning, with no tag to say so

    @property
    def cut(self) -> bool:
        return self.finish_reason in ("length", "abort", "error", "repetition", "content_filter")


class LanguageModelProposer(Proposer):
    """A subclass supplies `complete` and `name`."""

    reads_feedback = True
    costly = True

    def __init__(
        self,
        temperature: float | None,
        max_tokens: int | None,
        template: str | None,
        suggest_change: bool,
        prefill: bool,
    ) -> None:
        if temperature is not None and not temperature >= 0:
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
    sources: list[str] = []
    for choice in () if completion.problem else (completion, *completion.others):
        sources += extract_sources("<think>" * choice.in_reasoning + prompt.prefill + choice.text, choice.cut)
    problem = None if sources else completion.problem or _why_none(completion)
    return Reply(tuple(sources), problem, completion.tokens, None, completion.prompt_tokens, completion.retries)


def _why_none(completion: Completion) -> str:
    if completion.cut:
        place = "in its reasoning" if completion.in_reasoning and "</think>" not in completion.text else ""
        why = f"the reply was cut off ({completion.finish_reason}) {place or 'before a whole function'}"
    else:
        why = "the reply has no filter that parses" if completion.text.strip() else "the reply is empty"
    return why + ", and the server seems to have cut the prompt" * completion.prompt_cut
