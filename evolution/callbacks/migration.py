"""After each cycle the weakest islands restart from the best candidate."""

from typing import Any

from lightning import Callback, Trainer


class Migration(Callback):
    def __init__(self, restarts: int) -> None:
        self.restarts = restarts

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        search.population.restart_weakest(self.restarts)
