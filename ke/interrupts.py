"""Ctrl-C and SIGTERM only ask a run to stop. It stops at the next point where its state is consistent."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass

# On SLURM, Lightning answers SIGUSR1 with a checkpoint from the middle of a step, which a search cannot resume from.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Interrupted(Exception):
    """A signal has asked the run to stop."""


@dataclass
class _Request:
    signum: int = 0
    time: float = 0.0


_request = _Request()


def received() -> int:
    """The number of the signal that asked the run to stop, or 0."""
    return _request.signum


def note(signum: int) -> None:
    if signum and not _request.signum:
        from lightning.pytorch.utilities import rank_zero_only  # not at the top, for the workers' sake

        _request.signum, _request.time = signum, time.monotonic()
        if getattr(rank_zero_only, "rank", 0) == 0:  # `print` is not safe in a signal handler
            os.write(2, b"\nSaving and stopping. Ctrl-C now quits at once.\n")


def check() -> None:
    if _request.signum:
        raise Interrupted(f"Interrupted by {signal.Signals(_request.signum).name}")


def _handle(signum: int, frame: object) -> None:
    # Some launchers deliver one Ctrl-C twice.
    if signum == signal.SIGINT and _request.signum and time.monotonic() > _request.time + 1:
        raise KeyboardInterrupt
    note(signum)


def catch() -> None:
    """Installs our handlers. Call it only within `caught`, which restores the earlier ones."""
    if threading.current_thread() is threading.main_thread():
        for signum in _SIGNALS:
            signal.signal(signum, _handle)


def ignore() -> None:
    """Ignores the signals in a helper process, which gets those of its process group but leaves them to its parent."""
    for signum in _SIGNALS:
        signal.signal(signum, signal.SIG_IGN)


@contextlib.contextmanager
def caught() -> Iterator[None]:
    earlier = {signum: signal.getsignal(signum) for signum in _SIGNALS}
    catch()
    try:
        yield
    finally:
        for signum, handler in earlier.items():
            if signal.getsignal(signum) != handler:
                signal.signal(signum, handler or signal.SIG_DFL)
        _request.signum = 0
