"""Starts the next iteration in the workers, which would else wait while the best filter is calibrated and saved."""

from typing import Any

from lightning import Callback, Trainer

from ke.training.module import is_last_epoch


class HeadStart(Callback):
    """It must come after every callback that changes the islands."""

    def on_train_epoch_start(self, trainer: Trainer, search: Any) -> None:
        if trainer.global_step == 0 and not search.hparams["seed_filters"]:  # those are planted first
            search.begin(0, 0)

    def on_train_batch_end(self, trainer: Trainer, search: Any, outputs: Any, batch: Any, iteration: int) -> None:
        if not (trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps):
            search.begin(trainer.current_epoch, iteration + 1)

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        if not is_last_epoch(trainer):
            search.begin(trainer.current_epoch + 1, 0)
