"""A rank's engine in a process of its own. Inside the rank, vLLM would take the job's process group for its own."""

import contextlib
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

from evolution.prompts import Prompt
from evolution.proposers.base import ServerDown
from evolution.proposers.language_model import Completion
from evolution.proposers.local.engine import Engine
from evolution.proposers.local.gpus import VISIBLE, own_gpus
from ke import interrupts
from ke.errors import InputError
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

    def __init__(self, model: str, engine_args: dict[str, Any], sampling: dict[str, Any], scoring: int | None) -> None:
        gpus = engine_args.get("tensor_parallel_size", 1) * engine_args.get("pipeline_parallel_size", 1)
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, os.getpid(), (model, engine_args, sampling)))
        with _visible(own_gpus(gpus, scoring)):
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


@contextlib.contextmanager
def _visible(gpus: str | None) -> Iterator[None]:
    """For a child to inherit. Set in the child, it would come too late if one of its imports has started CUDA."""
    before = os.environ.get(VISIBLE)
    if gpus:
        os.environ[VISIBLE] = gpus
    try:
        yield
    finally:
        if before is None:
            os.environ.pop(VISIBLE, None)
        else:
            os.environ[VISIBLE] = before


def _serve(pipe: Connection, parent: int, settings: tuple) -> None:
    interrupts.ignore()
    end_with(parent)
    for name in [name for name in os.environ if name.startswith(_DISTRIBUTED_ENV)]:
        del os.environ[name]
    os.environ["VLLM_ENABLE_V1_MULTIPROCESSING"] = "0"  # a further process would outlive a kill, and keep the GPU
    try:
        engine = Engine(*settings)
    except InputError as error:
        return pipe.send(error)
    pipe.send("ready")
    while True:
        for completion in engine.completions(pipe.recv()):
            pipe.send(completion)
