"""Spreads a judge's work over processes. Much of it is Python, so threads would only take turns."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import loky
import torch

from evolution.judge import Judge
from ke.errors import Refused

T = TypeVar("T")
_MOST = 16  # each holds its own copy of torch and of the data
_own: list[Judge] = []


class Workers:
    def __init__(self, judge: Judge, count: int | None) -> None:
        self.judge, self._pool = judge, None
        count = count or (min(loky.cpu_count(only_physical_cores=True), _MOST) if judge.device.type == "cpu" else 1)
        if count > 1:
            self._pool = loky.ProcessPoolExecutor(
                count, initializer=_start, initargs=(judge,), env={"OMP_NUM_THREADS": "1"}
            )
            self._pool.submit(int)  # they start up while the caller goes on

    def map(self, work: Callable[..., T], calls: Sequence[tuple]) -> list[T | Refused]:
        """work(judge, *call) for each call, in order. A refusal is a result."""
        if self._pool is None:
            with _one_thread():  # as in a worker, so that rounding does not depend on their number
                return [_guarded(work, self.judge, call) for call in calls]
        waiting = [self._pool.submit(_in_worker, work, call) for call in calls]
        return [future.result() for future in waiting]

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _start(judge: Judge) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the main process
    torch.set_num_threads(1)
    _own.append(judge)
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()


def _end_with(parent: int) -> None:
    """A main process that is killed cannot stop its workers."""
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _in_worker(work: Callable[..., Any], call: tuple) -> Any:
    return _guarded(work, _own[0], call)


def _guarded(work: Callable[..., T], judge: Judge, call: tuple) -> T | Refused:
    try:
        return work(judge, *call)
    except Refused as refusal:
        return type(refusal)(refusal.reason, refusal.line)  # without the frames that hold its graph
    except Exception as error:  # one odd candidate must not end hours of search; the log keeps the cause
        return Refused(f"could not be judged: {type(error).__name__}: {error}"[:300])
