"""Keeps the processes of a job together: a signal to one reaches all, and the death of one ends all."""

import contextlib
import math
import os
import sys
import threading
import time
from collections.abc import Iterator
from datetime import timedelta

import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer

from ke import interrupts

_INTERVAL, _GRACE = 0.2, 3.0  # seconds
_SILENCE = timedelta(minutes=5)  # a dead process closes its sockets, but a dead machine only falls silent
_LOST = "error: another rank has ended, so this one ends too. `fit --ckpt_path` goes on from the last checkpoint."


class Watch(Callback):
    """Exchanges signals and failures among the ranks on a background thread, even while the main thread is blocked."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._done = threading.Event()
        self._failed = False
        self._failure_sent = False  # whether the others learnt of this rank's failure, and so did not cause it
        self._rank_zero_failed = False  # whether rank 0 has failed too, and will say why

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if trainer.world_size > 1 and self._thread is None:
            group = dist.new_group(backend="gloo", timeout=_SILENCE)
            self._thread = threading.Thread(target=self._heartbeat, args=(group, trainer.is_global_zero), daemon=True)
            self._thread.start()

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Wraps the entire run. The ranks leave it together, because launchers kill the rest when one exits."""
        try:
            yield
        except BaseException as error:
            self._failed = True
            self._leave()
            if self._rank_zero_failed:
                raise SystemExit(0) from None
            if self._thread and not self._failure_sent and isinstance(error, RuntimeError):  # from a broken collective
                raise SystemExit(_LOST) from None
            raise
        self._leave()
        if self._thread:
            dist.destroy_process_group()

    def _leave(self) -> None:
        self._done.set()
        if self._thread:
            self._thread.join()

    def _heartbeat(self, group: dist.ProcessGroup, first: bool) -> None:
        deadline = math.inf
        with contextlib.suppress(RuntimeError):
            while self._done.is_set() or time.monotonic() < deadline:
                done, failed = self._done.is_set(), self._failed
                state = torch.tensor([interrupts.received(), not done, failed, failed and first])
                dist.all_reduce(state, dist.ReduceOp.MAX, group)
                signum, busy, failure, first_failed = state.tolist()
                interrupts.note(signum)
                self._failure_sent, self._rank_zero_failed = failed, bool(first_failed) and not first
                if not busy:
                    return
                if failure:  # bad input soon fails on every rank, so wait a little
                    deadline = min(deadline, time.monotonic() + _GRACE)
                time.sleep(_INTERVAL)
        if not self._done.wait(_GRACE):
            print(_LOST, file=sys.stderr, flush=True)
            os._exit(1)
