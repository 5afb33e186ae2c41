"""A language model run by vLLM inside this process."""

from collections.abc import Sequence
from typing import Any

import llvmlite.binding

from evolution.prompts import Prompt
from evolution.proposers.language_model import OVERLONG, Completion, LanguageModelProposer, is_overlong
from ke.errors import InputError


class VLLMProposer(LanguageModelProposer):
    """Asks a language model that vLLM runs in this process.

    Args:
        model: A model's name on the Hugging Face hub, or its folder.
        temperature: The sampling temperature.
        max_tokens: The most tokens in one reply, reasoning included.
        engine_args: Further arguments of `vllm.LLM`, such as `max_model_len` or `tensor_parallel_size`.
        template: A Jinja file to use in place of the shipped prompt.
        suggest_change: Name one change to make in each prompt.
        prefill: Start the reply with the code fence and the signature. Small models need it; it skips reasoning.
    """

    def __init__(
        self,
        model: str = "deepseek-ai/DeepSeek-R1-Distill-Qwen-14B",
        temperature: float = 0.8,
        max_tokens: int = 8192,
        engine_args: dict[str, Any] | None = None,
        template: str | None = None,
        suggest_change: bool = True,
        prefill: bool = False,
    ) -> None:
        super().__init__(temperature, max_tokens, template, suggest_change, prefill)
        self.model = model
        self.engine_args = dict(engine_args or {})
        self._engine: Any = None

    @property
    def name(self) -> str:
        return f"vllm:{self.model}"

    def complete(self, prompts: Sequence[Prompt]) -> list[Completion]:
        vllm = _import_vllm()
        if self._engine is None:
            _make_llvmlite_inspectable()
            try:
                self._engine = vllm.LLM(model=self.model, **self.engine_args)
            except (OSError, RuntimeError, TypeError, ValueError) as error:
                raise InputError(f"vLLM could not start {self.model}: {error}") from error

        completions = [Completion(problem=OVERLONG)] * len(prompts)
        batch = dict(enumerate(prompts))
        while batch:
            try:
                outputs = self._chat(vllm, list(batch.values()))
            except Exception as error:  # its type differs between versions of vLLM
                if not is_overlong(str(error)):
                    raise
                # One overlong prompt fails the batch, before anything is generated, and vLLM does not say which.
                del batch[max(batch, key=lambda index: len(batch[index].text))]
            else:
                for index, output in zip(batch, outputs, strict=True):
                    completions[index] = _completion(output)
                break
        return completions

    def _chat(self, vllm: Any, prompts: list[Prompt]) -> list[Any]:
        sampling = [
            vllm.SamplingParams(temperature=self.temperature, max_tokens=self.max_tokens, seed=prompt.seed)
            for prompt in prompts
        ]
        return self._engine.chat(
            [prompt.messages for prompt in prompts],
            sampling,
            use_tqdm=False,
            add_generation_prompt=not self.prefill,
            continue_final_message=self.prefill,
        )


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
    """At start-up vLLM calls vars() on all that any module holds, and llvmlite's library answers with a C function."""
    getattr(llvmlite.binding.ffi.lib, "_fntab", {})["__dict__"] = {}


def _completion(output: Any) -> Completion:
    sample = output.outputs[0]
    # When the chat template opens the reasoning, a reply cut inside it has no tag to tell its drafts from an answer.
    in_reasoning = sample.finish_reason != "stop" and (output.prompt or "").rstrip().endswith("<think>")
    return Completion(("<think>" if in_reasoning else "") + sample.text, sample.finish_reason, len(sample.token_ids))
