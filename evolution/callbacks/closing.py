"""Ends the worker processes and the open requests, however the search ends."""

from typing import Any

from lightning import Callback, Trainer


class Closing(Callback):
    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        search.close()

    def on_exception(self, trainer: Trainer, search: Any, exception: BaseException) -> None:
        search.close()
