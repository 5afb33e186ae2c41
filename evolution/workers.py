"""Spreads an evaluator's work over processes. Much of it is Python, so threads would only take turns."""

import contextlib
import os
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, TypeVar

import loky
import torch

from evolution.evaluator import Evaluator
from ke import interrupts
from ke.engines.fused.engine import FusedEngine
from ke.errors import Refused
from ke.training.bars import stage_bar
from ke.training.processes import collect_rarely, end_with
from ke.training.ranks import Ranks

T = TypeVar("T")
_MOST_WORKERS = 16  # each holds its own copy of torch and of the data
_worker_evaluator: list[Evaluator] = []


class Workers:
    def __init__(self, evaluator: Evaluator, count: int | None, ranks: Ranks) -> None:
        self.evaluator, self.ranks, self._pool = evaluator, ranks, None
        self.progress = stage_bar("", False)
        self._until_closed = contextlib.ExitStack()
        self._until_closed.enter_context(_one_thread(torch.get_num_threads()))
        cores = loky.cpu_count(only_physical_cores=True) // ranks.on_these_cores()
        count = count or (min(cores, _MOST_WORKERS) if evaluator.device.type == "cpu" else 1)
        if count > 1:
            # As bytes, or a worker would import torch before it has read them, while this process waits to write.
            start = (pickle.dumps(_Start(evaluator)),)
            self._pool = loky.ProcessPoolExecutor(
                count, initializer=pickle.loads, initargs=start, env={"OMP_NUM_THREADS": "1"}
            )
            self._pool.submit(int)  # they start up while the caller goes on

    @property
    def are_apart(self) -> bool:
        """Whether they work while the caller goes on."""
        return self._pool is not None

    def submit(self, work: Callable[..., Any], *call: Any) -> Future:
        """Runs work(evaluator, *call) on this rank. A refusal is returned as the result, not raised."""
        interrupts.check()
        if self._pool is not None:
            return self._pool.submit(_in_worker, work, call)
        future: Future = Future()
        with _one_thread():
            future.set_result(_guarded(work, self.evaluator, call))
        return future

    def map(self, work: Callable[..., T], calls: Sequence[tuple]) -> list[T | Refused]:
        """The result of each call, in order, with the calls spread over all ranks."""
        return self.ranks.deal(calls, lambda own: self._all(work, own))

    def _all(self, work: Callable[..., T], calls: Sequence[tuple]) -> list[T | Refused]:
        self.progress.total = (self.progress.total or 0) + len(calls)
        self.progress.refresh()
        futures = []
        for call in calls:
            futures.append(self.submit(work, *call))
            futures[-1].add_done_callback(lambda _: self.progress.update())
        return results(futures)

    @contextlib.contextmanager
    def shown(self, stage: str, enabled: bool) -> Iterator[None]:
        """With a bar for the calls of `map`, as this stage has no steps for the Trainer's bar to count."""
        hidden, self.progress = self.progress, stage_bar(stage, enabled)
        try:
            yield
        finally:
            self.progress.close()
            self.progress = hidden

    def close(self) -> None:
        self._until_closed.close()
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)
            self._pool = None


def as_they_finish(futures: Sequence[Future[T]]) -> Iterator[tuple[int, T]]:
    """Yields each future's index and result as it finishes. The wait ends if the run is asked to stop."""
    waiting = dict(enumerate(futures))
    while waiting:
        done = wait(waiting.values(), 0.1, FIRST_COMPLETED).done
        for index in [index for index, future in waiting.items() if future in done]:
            interrupts.check()  # first, since the signal may be why it has failed
            yield index, waiting.pop(index).result()
        interrupts.check()


def results(futures: Sequence[Future[T]]) -> list[T]:
    finished = dict(as_they_finish(futures))
    return [finished[index] for index in range(len(futures))]


@contextlib.contextmanager
def _one_thread(for_kernels: int = 1) -> Iterator[None]:
    """For torch, whose threads spin while they wait for a busy core, and whose rounding depends on their number."""
    before = torch.get_num_threads(), FusedEngine.least_threads
    torch.set_num_threads(1)
    FusedEngine.least_threads = for_kernels
    try:
        yield
    finally:
        torch.set_num_threads(before[0])
        FusedEngine.least_threads = before[1]


@dataclass(frozen=True)
class _Start:
    """Unpickling it sets up a worker."""

    evaluator: Evaluator

    def __reduce__(self) -> tuple:
        return _start, (self.evaluator, os.getpid())


def _start(evaluator: Evaluator, parent: int) -> None:
    interrupts.ignore()
    end_with(parent)
    collect_rarely()
    FusedEngine.least_threads = 2  # for the core of a worker that has run out of calls
    torch.set_num_threads(1)
    _worker_evaluator.append(evaluator)


def _in_worker(work: Callable[..., Any], call: tuple) -> Any:
    return _guarded(work, _worker_evaluator[0], call)


def _guarded(work: Callable[..., T], evaluator: Evaluator, call: tuple) -> T | Refused:
    try:
        return work(evaluator, *call)
    except Refused as refusal:
        return type(refusal)(refusal.reason, refusal.line)  # without the frames that hold its graph
    except interrupts.Interrupted:
        raise
    except Exception as error:  # one odd candidate must not end hours of search; the log keeps the cause
        return Refused(f"could not be judged: {type(error).__name__}: {error}"[:300])
