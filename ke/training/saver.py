"""Saves a checkpoint at each point that a run can resume from, and stops there if a signal has asked it to."""

from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from ke import interrupts
from ke.atomic import write_atomically


class Saver(Checkpoint):
    """best.ckpt is a copy of last.ckpt, as a module keeps its best filter. With no folder, it only checks signals."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self.best_model_path = ""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Replaces the signal handler that Lightning has just set, whose broadcast would disrupt our collectives."""
        interrupts.catch()

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        interrupts.catch()

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        if trainer.global_step == 0:
            self._save(trainer, module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, *args: Any) -> None:
        # Resuming from an epoch's last step, Lightning would skip that epoch's end hooks.
        last = trainer.is_last_batch or trainer.should_stop or trainer.global_step == trainer.max_steps
        if module.resumes_mid_epoch and not last:
            self._save(trainer, module)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        self._save(trainer, module)

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        if not self.best_model_path:  # a run resumed with no budget left may still have polished its filter
            self._save(trainer, module)

    def on_save_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Completes Lightning's half-updated counters between epochs, or a resumed run would skip an epoch number."""
        loop = checkpoint["loops"]["fit_loop"]
        epochs, batches = loop["epoch_progress"], loop["epoch_loop.batch_progress"]
        done = epochs["total"]["processed"]
        if epochs["total"]["started"] == done:
            for counts in epochs.values():
                counts.update(dict.fromkeys(counts, done))
            batches.update(current=dict.fromkeys(batches["current"], 0), is_last_batch=False)

    def _save(self, trainer: Trainer, module: Any) -> None:
        if self.folder is not None:
            # Lightning moves its file here from the temporary folder, which is not atomic across file systems.
            fresh = self.folder / ".fresh"
            trainer.save_checkpoint(fresh, weights_only=False)
            self.best_model_path = str(self.folder / "best.ckpt")
            if trainer.is_global_zero:
                for name in ("last.ckpt", "best.ckpt"):
                    write_atomically(self.folder / name, fresh.read_bytes())
                fresh.unlink()
        try:
            module.ranks.each(interrupts.check)
        except interrupts.Interrupted as interruption:
            module.interrupted = str(interruption)
            raise
