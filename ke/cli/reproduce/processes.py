"""Runs work in a process of its own, so that a crash costs one cell and no state passes from cell to cell."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

_SLOW_IMPORTS = ("lightning.pytorch.cli", "torch._dynamo", "wandb", "ke.cli.run", "ke.report.page")


def preload(modules: Iterable[str]) -> None:
    """Imports slow modules once, in the fork server, because importing takes longer than many cells do."""
    if "forkserver" in multiprocessing.get_all_start_methods():
        multiprocessing.set_forkserver_preload([*_SLOW_IMPORTS, *modules])


def start(work: Callable[..., None], arguments: tuple, log: Path, threads: int, **environment: str) -> BaseProcess:
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    if not forks:  # on Windows, Python's console streams fail once they are redirected to the log
        os.environ["PYTHONLEGACYWINDOWSSTDIO"] = "1"
    context: Any = multiprocessing.get_context("forkserver" if forks else "spawn")
    process = context.Process(target=_run, args=(work, arguments, log, threads, {**os.environ, **environment}))
    process.start()
    return process


def cause_of_failure(process: BaseProcess, log: Path) -> str:
    if (process.exitcode or 0) < 0:
        return f"it was ended by signal {-(process.exitcode or 0)}"
    lines = log.read_text(encoding="utf-8", errors="replace").strip().splitlines() if log.exists() else []
    errors = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
    return (errors or lines or ["it left no message"])[-1]


def _run(work: Callable[..., None], arguments: tuple, log: Path, threads: int, environment: dict[str, str]) -> None:
    import torch

    if hasattr(os, "setsid"):
        os.setsid()  # Ctrl-C is for the parent, which passes it on once
    threading.Thread(target=_end_with_parent, daemon=True).start()
    os.environ.update(environment)
    torch.set_num_threads(threads)
    with log.open("w", encoding="utf-8", errors="replace", buffering=1) as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    work(*arguments)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os.kill(os.getpid(), signal.SIGTERM)
