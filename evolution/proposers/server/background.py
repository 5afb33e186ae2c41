"""An event loop on a thread of its own. Unlike a thread that waits for a reply, a task can be cancelled."""

import asyncio
import queue
import threading
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Background:
    """Runs coroutines for any number of threads. `close` cancels them all, and does not wait."""

    def __init__(self, clean_up: Callable[[], Awaitable[None]]) -> None:
        self._loop = asyncio.new_event_loop()
        self._lock = threading.RLock()
        threading.Thread(target=_serve, args=(self._loop, clean_up), name="model server", daemon=True).start()
        self._stop = weakref.finalize(self, self._loop.call_soon_threadsafe, self._loop.stop)
        self._stop.atexit = False

    def close(self) -> None:
        with self._lock:
            self._stop()

    def run(self, job: Coroutine[Any, Any, T]) -> T:
        [(_, result)] = self.as_completed([job])
        return result

    def as_completed(self, jobs: Sequence[Coroutine[Any, Any, T]]) -> Iterator[tuple[int, T]]:
        """Starts the jobs now. An error in one, or leaving the iterator early, cancels the others."""
        tasks: dict[asyncio.Task[T], int] = {}
        finished: queue.SimpleQueue[asyncio.Task[T]] = queue.SimpleQueue()

        def start() -> None:
            for index, job in enumerate(jobs):
                tasks[task := self._loop.create_task(job)] = index
                task.add_done_callback(finished.put)

        def cancel() -> None:
            for task in tasks:
                if not task.cancel() and not task.cancelled():
                    task.exception()  # otherwise asyncio logs it as never retrieved

        def results() -> Iterator[tuple[int, T]]:
            try:
                for _ in jobs:
                    task = finished.get()
                    if task.cancelled():
                        raise CancelledError
                    yield tasks[task], task.result()
            finally:
                with suppress(RuntimeError):  # the loop may be closed
                    self._loop.call_soon_threadsafe(cancel)

        with self._lock:
            if not self._stop.alive:
                for job in jobs:
                    job.close()
                raise CancelledError
            self._loop.call_soon_threadsafe(start)
        return results()


def _serve(loop: asyncio.AbstractEventLoop, clean_up: Callable[[], Awaitable[None]]) -> None:
    async def finish() -> None:
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await clean_up()
        await loop.shutdown_asyncgens()

    loop.run_forever()
    loop.run_until_complete(finish())
    loop.close()
