"""A vLLM engine in this process."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import llvmlite.binding

from evolution.prompts import Prompt
from evolution.proposers.language_model import OVERLONG, Completion, is_overlong
from ke.errors import InputError


class Engine:
    def __init__(self, model: str, engine_args: dict[str, Any], sampling: dict[str, Any]) -> None:
        self._vllm, self._sampling, self._closed = _import_vllm(), sampling, False
        _make_llvmlite_inspectable()
        try:
            self._llm = self._vllm.LLM(model=model, **engine_args)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(f"vLLM could not start {model}: {error}") from error

    def completions(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        """Decodes all prompts together. If vLLM lacks `enqueue_chat`, nothing is yielded until all have finished."""
        return self._as_completed(prompts) if hasattr(self._llm, "enqueue_chat") else self._all_at_once(prompts)

    def close(self) -> None:
        self._closed = True

    def _as_completed(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        waiting = {}
        for index, prompt in enumerate(prompts):
            if names := self._unless_overlong(self._llm.enqueue_chat, [prompt]):
                waiting[names[0].partition("-")[0]] = index  # outputs have the name without its random ending
            else:
                yield index, Completion(problem=OVERLONG)
        while self._llm.llm_engine.has_unfinished_requests():
            if self._closed:
                raise CancelledError
            for output in self._llm.llm_engine.step():
                if output.finished:
                    yield waiting.pop(output.request_id), _completion(output)

    def _all_at_once(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        batch = dict(enumerate(prompts))
        while batch:
            if outputs := self._unless_overlong(self._llm.chat, list(batch.values())):
                yield from zip(batch, map(_completion, outputs), strict=True)
                return
            # One overlong prompt fails the batch, before anything is generated, and vLLM does not say which.
            longest = max(batch, key=lambda index: len(batch[index].text))
            del batch[longest]
            yield longest, Completion(problem=OVERLONG)

    def _unless_overlong(self, chat: Any, prompts: list[Prompt]) -> list[Any]:
        prefill = bool(prompts[0].prefill)
        try:
            return chat(
                [prompt.messages for prompt in prompts],
                [self._vllm.SamplingParams(**self._sampling, seed=prompt.seed) for prompt in prompts],
                use_tqdm=False,
                add_generation_prompt=not prefill,
                continue_final_message=prefill,
            )
        except Exception as error:  # its type differs between versions of vLLM
            if not is_overlong(str(error)):
                raise
            return []


def _import_vllm() -> Any:
    try:
        import vllm
    except ImportError as error:
        raise InputError(
            f"The vllm proposer needs vLLM ({error}). Install the extra with `pip install -e '.[vllm]'`, "
            "or serve the model elsewhere and use `--proposer openai`."
        ) from error
    return vllm


def _make_llvmlite_inspectable() -> None:
    """Makes vars() work on llvmlite's library object, since vLLM calls it on every module's globals at start-up."""
    getattr(llvmlite.binding.ffi.lib, "_fntab", {})["__dict__"] = {}


def _completion(output: Any) -> Completion:
    sample = output.outputs[0]
    # When the chat template opens the reasoning, a reply cut inside it has no tag to tell its drafts from an answer.
    in_reasoning = sample.finish_reason != "stop" and (output.prompt or "").rstrip().endswith("<think>")
    written, read = len(sample.token_ids), len(getattr(output, "prompt_token_ids", None) or ())
    return Completion(sample.text, sample.finish_reason, written, prompt_tokens=read, in_reasoning=in_reasoning)
