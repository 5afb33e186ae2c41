"""A rank's engine in a process of its own. Inside the rank, vLLM would take the job's process group for its own."""

import multiprocessing
import os
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import torch

from evolution.prompts import Prompt
from evolution.proposers.base import ServerDown
from evolution.proposers.language_model import Completion
from evolution.proposers.local.engine import Engine
from ke.errors import InputError
from ke.training import interrupts
from ke.training.processes import end_with

_DISTRIBUTED_ENV = (
    "RANK",
    "LOCAL_RANK",
    "NODE_RANK",
    "GROUP_RANK",
    "WORLD_SIZE",
    "LOCAL_WORLD_SIZE",
    "MASTER_",
    "TORCHEL",
)


class EngineProcess:
    """An `Engine` in a child process, which ends when its rank does."""

    def __init__(self, model: str, engine_args: dict[str, Any], sampling: dict[str, Any]) -> None:
        gpus = engine_args.get("tensor_parallel_size", 1) * engine_args.get("pipeline_parallel_size", 1)
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        settings = theirs, os.getpid(), own_gpus(gpus), (model, engine_args, sampling)
        self._process = context.Process(target=_serve, args=settings)
        self._process.start()
        theirs.close()
        try:
            self._receive()
        except BaseException:
            self.close()
            raise

    def completions(self, prompts: Sequence[Prompt]) -> Iterator[tuple[int, Completion]]:
        self._pipe.send(prompts)
        return (self._receive() for _ in prompts)

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def _receive(self) -> Any:
        try:
            message = self._pipe.recv()
        except (EOFError, OSError):
            raise ServerDown("vLLM's process has ended; any cause that it gave is above") from None
        if isinstance(message, InputError):
            raise message
        return message


def own_gpus(count: int) -> str | None:
    """This rank's part of the visible GPUs, for CUDA_VISIBLE_DEVICES. None if there is nothing to choose."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    visible = listed.split(",") if listed else [str(i) for i in range(torch.cuda.device_count())]
    if len(visible) <= count:
        return None
    rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    first = torch.cuda.current_device() if count == 1 and torch.cuda.is_initialized() else rank * count
    if first + count > len(visible):
        raise InputError(f"{len(visible)} GPUs are too few for {count} to each rank: lower --trainer.devices")
    return ",".join(visible[first : first + count])


def _serve(pipe: Connection, parent: int, gpus: str | None, settings: tuple) -> None:
    interrupts.ignore()
    end_with(parent)
    for name in [name for name in os.environ if name.startswith(_DISTRIBUTED_ENV)]:
        del os.environ[name]
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # a further process would outlive a kill, and keep the GPU
    if gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpus
    try:
        engine = Engine(*settings)
    except InputError as error:
        return pipe.send(error)
    pipe.send("ready")
    while True:
        for completion in engine.completions(pipe.recv()):
            pipe.send(completion)
