"""A language model run by vLLM on this machine."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.distributed as dist

from evolution.prompts import Prompt
from evolution.proposers.language_model import Completion, LanguageModelProposer
from evolution.proposers.local.engine import Engine
from evolution.proposers.local.engine_process import EngineProcess

_SHARED_GPU = 0.8  # vLLM's share of the GPU's memory when candidates are scored on it too


class VLLMProposer(LanguageModelProposer):
    """Asks a language model that vLLM runs on this machine, with one engine for each rank.

    Args:
        model: A model's name on the Hugging Face hub, or its folder.
        temperature: The sampling temperature, or null for vLLM's own.
        max_tokens: The most tokens in one reply, reasoning included.
        engine_args: Further arguments of `vllm.LLM`, such as `max_model_len` or `tensor_parallel_size`.
        template: A Jinja file to use in place of the shipped prompt.
        suggest_change: Name one change to make in each prompt.
        prefill: Start the reply with the code fence and the signature. Small models need it; it skips reasoning.
    """

    def __init__(
        self,
        model: str = "deepseek-ai/DeepSeek-R1-Distill-Qwen-14B",
        temperature: float | None = 0.8,
        max_tokens: int = 8192,
        engine_args: dict[str, Any] | None = None,
        template: str | None = None,
        suggest_change: bool = True,
        prefill: bool = False,
    ) -> None:
        super().__init__(temperature, max_tokens, template, suggest_change, prefill)
        self.model = model
        self.engine_args = dict(engine_args or {})
        self._scoring_gpu: int | None = None
        self._engine: Engine | EngineProcess | None = None

    @property
    def name(self) -> str:
        return f"vllm:{self.model}"

    def note_device(self, device: torch.device) -> None:
        self._scoring_gpu = (device.index or 0) if device.type == "cuda" else None

    def check(self) -> None:
        super().check()
        self._started()

    def close(self) -> None:
        engine, self._engine = self._engine, None
        if engine is not None:
            engine.close()

    def complete(self, prompts: Sequence[Prompt]) -> list[Completion]:
        finished = dict(self.completions(prompts))
        return [finished[index] for index in range(len(prompts))]

    def completions(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        return self._started().completions(prompts)

    def _started(self) -> Engine | EngineProcess:
        if self._engine is None:
            defaults = {} if self._scoring_gpu is None else {"gpu_memory_utilization": _SHARED_GPU}
            sampling: dict[str, Any] = {} if self.temperature is None else {"temperature": self.temperature}
            settings = self.model, defaults | self.engine_args, sampling | {"max_tokens": self.max_tokens}
            # In this process, vLLM would take GPU 0 whichever the Trainer was given.
            apart = self._scoring_gpu or (dist.is_available() and dist.is_initialized())
            self._engine = EngineProcess(*settings, self._scoring_gpu) if apart else Engine(*settings)
        return self._engine
