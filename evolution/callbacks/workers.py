"""Ends the worker processes, however the search ends."""

from typing import Any

from lightning import Callback, Trainer


class StopWorkers(Callback):
    def on_train_end(self, trainer: Trainer, search: Any) -> None:
        if search.workers is not None:
            search.workers.close()

    def on_exception(self, trainer: Trainer, search: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, search)
