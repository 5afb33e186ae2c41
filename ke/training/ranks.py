"""Work that the processes of a run share. Every rank makes the same calls, in the same order."""

import os
import socket
import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

from ke.errors import InputError
from ke.interrupts import Interrupted

T = TypeVar("T")
U = TypeVar("U")


class Ranks:
    """Shares work and its results among the ranks. With one process, each method simply calls the work."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        # A separate gloo group: one rank may wait an hour for another's language model, and NCCL would wait on the GPU.
        self._group = dist.new_group(backend="gloo", timeout=timedelta(days=7)) if size > 1 else None

    def each(self, work: Callable[[], T]) -> list[T]:
        """Runs the work on every rank and returns all results. Bad input or an interruption on one is raised on all."""
        if self.size == 1:
            return [work()]
        own: tuple[T] | Exception
        try:
            own = (work(),)
        except (InputError, Interrupted) as error:
            own = error
        barrier = dist.barrier(self._group, async_op=True)
        while not barrier.is_completed():  # a blocking call would keep signal handlers from running
            time.sleep(0.002)
        barrier.wait()
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, own, self._group)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
        return [outcome for (outcome,) in outcomes]

    def first(self, work: Callable[[], T]) -> T:
        """Runs the work on rank 0 and gives all ranks its result, so that rounding cannot make them disagree."""
        return self.each(work if self.rank == 0 else lambda: None)[0]  # type: ignore[return-value]

    def share(self, items: Sequence[T]) -> Sequence[T]:
        return items[self.rank :: self.size]

    def deal(self, items: Sequence[T], work: Callable[[Sequence[T]], list[U]]) -> list[U]:
        """Each rank does the work on its share, and gets the results for all items, in order."""
        shares = self.each(lambda: work(self.share(items)))
        return [shares[i % self.size][i // self.size] for i in range(len(items))]

    def on_these_cores(self) -> int:
        """How many ranks run on the same cores as this one. A scheduler may have given each its own."""
        place = socket.gethostname(), os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        return self.each(lambda: place).count(place)
