"""One progress bar for the entire run."""

from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

from ke.training.bars import interval
from ke.training.module import FilterModule


def shows_progress(trainer: Trainer) -> bool:
    return trainer.progress_bar_callback is not None and trainer.is_global_zero


class RunProgress(ProgressBar):
    """Shows what the module logs with prog_bar=True."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm = tqdm(disable=True)

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        tqdm.write(" ".join(map(str, args)))

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        endless = trainer.max_epochs in (None, -1) and trainer.max_steps == -1
        self._bar = tqdm(
            desc=pl_module.method if isinstance(pl_module, FilterModule) else "fit",
            total=None if endless else trainer.estimated_stepping_batches,
            initial=trainer.global_step,
            disable=not self._enabled,
            dynamic_ncols=True,
            mininterval=interval(),
            bar_format=None if endless else "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}",
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *args: Any) -> None:
        self._show(trainer)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._show(trainer)
        self._bar.total = self._bar.n  # it may have converged early
        self._bar.close()

    def on_exception(self, *args: Any) -> None:
        self._bar.close()

    def _show(self, trainer: Trainer) -> None:
        shown = ", ".join(f"{name} {value:.5g}" for name, value in trainer.progress_bar_metrics.items())
        self._bar.set_postfix_str(shown, refresh=False)
