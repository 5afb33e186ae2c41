"""What a server cuts without saying so: the prompt, and the reasoning that a reply ends in."""

import logging
import re
from dataclasses import replace

from evolution.prompts import Prompt
from evolution.proposers.language_model import Completion

_PIECE = re.compile(r"[A-Za-z]+|\d{1,3}|[^\w\s]+")  # tokenizers seldom join two of these
_LEAST_SHARE = 0.75  # of a prompt's pieces, that a server counts as tokens if it has read them all
_SMALLEST_CONTEXT = 1024

_log = logging.getLogger(__name__)


class Cuts:
    """Judges each completion by what the earlier ones have shown of the server and its model."""

    def __init__(self) -> None:
        self._reasons = self._has_finished = self._has_warned = False
        self._most_read = 0

    def marked(self, prompt: Prompt, completion: Completion) -> Completion:
        choices = completion, *completion.others
        self._reasons |= any(map(_shows_reasoning, choices))
        self._has_finished |= any(choice.finish_reason == "stop" for choice in choices)
        first, *others = (replace(choice, in_reasoning=self._is_in_reasoning(prompt, choice)) for choice in choices)
        return replace(first, others=tuple(others), prompt_cut=self._is_cut(prompt, completion.context_tokens))

    def _is_in_reasoning(self, prompt: Prompt, choice: Completion) -> bool:
        """A chat template may open the reasoning, so that a reply which is cut there looks like an answer."""
        may_reason = not prompt.prefill and (self._reasons or not self._has_finished)
        return may_reason and choice.cut and not _shows_reasoning(choice)

    def _is_cut(self, prompt: Prompt, read: int) -> bool:
        """The count of tokens is the only sign, and some servers leave cached ones out. So this only warns."""
        if not read:
            return False
        self._most_read = max(self._most_read, read)
        fills_a_context = read == self._most_read >= _SMALLEST_CONTEXT and read.bit_count() == 1
        cut = fills_a_context or read < _LEAST_SHARE * len(_PIECE.findall(prompt.text))
        if cut and not self._has_warned:
            self._has_warned = True
            _log.warning(
                "The server seems to cut prompts: it read %d tokens of one with %d characters. "
                "Give the model a longer context; for Ollama, set OLLAMA_CONTEXT_LENGTH where it runs.",
                read,
                len(prompt.text),
            )
        return cut


def _shows_reasoning(choice: Completion) -> bool:
    return choice.reasoned_apart or "</think>" in choice.text
