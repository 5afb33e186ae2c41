"""A lock for proposers, which Lightning pickles when it spawns processes."""

import threading


class Lock:
    """A reentrant lock that can be pickled. The copy is a new, unlocked lock."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # a signal's handler may come back in on the same thread

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()
