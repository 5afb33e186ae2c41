"""`fit` and `test`: LightningCLI, with the short flags spelled out and a run folder around it."""

import argparse
import logging
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
import wandb
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ke.cli.common import Parser, make_folder, new_folder
from ke.cli.flags import resumed_folder, run_flags
from ke.data.benchmark import Benchmark
from ke.errors import InputError
from ke.training.checkpoints import read_checkpoint
from ke.training.module import FilterModule
from ke.training.progress import RunProgress
from ke.training.record import Record
from ke.training.tracking import wandb_logger


def run(short: argparse.Namespace, rest: list[str]) -> None:
    _quiet_lightning()
    checkpoint = read_checkpoint(short.ckpt_path) if short.ckpt_path else None
    flags = ["--help"] if short.help_all else run_flags(short, checkpoint) + rest
    cli = _CLI(short, flags)
    module, benchmark, trainer = cli.model, cli.datamodule, cli.trainer
    print(benchmark.splits.note)
    try:
        if short.command == "fit":
            trainer.fit(module, datamodule=benchmark, ckpt_path=short.ckpt_path, weights_only=True)
            if checkpoint and trainer.global_step == checkpoint["global_step"]:
                print("The run had spent its budget. Raise --trainer.max_epochs, and --trainer.max_time if it has one.")
        # A module always holds its best filter, so after a fit there is nothing to load.
        tested = short.ckpt_path if short.command == "test" else None
        trainer.test(module, datamodule=benchmark, ckpt_path=tested, verbose=False, weights_only=True)
    finally:
        wandb.finish(exit_code=int(sys.exc_info()[0] is not None))


def _quiet_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        ".*does not have many workers",  # a batch is a whole split, in memory
        ".*IterableDataset.* has `__len__`",
        ".*args parameter is intended",
        "The dirpath has changed",  # a checkpoint may go on in another folder
        "Checkpoint directory .* exists",  # we check that ourselves
        ".*LeafSpec",
        ".*sync_dist=True",  # vLLM sets up torch.distributed for itself
    ):
        warnings.filterwarnings("ignore", message)


class _CLI(LightningCLI):
    def __init__(self, short: argparse.Namespace, flags: list[str]) -> None:
        self._short = short
        defaults = {
            "accelerator": "auto" if torch.cuda.is_available() else "cpu",  # Apple's GPUs have no float64
            "devices": 1,
            "num_sanity_val_steps": 0,
            "log_every_n_steps": 1,
            "enable_model_summary": False,
        }
        super().__init__(
            FilterModule,
            Benchmark,
            subclass_mode_model=True,
            subclass_mode_data=True,
            trainer_defaults=defaults,
            seed_everything_default=0,
            parser_class=Parser,
            args=flags,
            run=False,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,  # it would make loading import the classes that a checkpoint names
        )

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        # Bad data must stop the run before it leaves a folder behind.
        self.datamodule.check_task(self.model.task)
        _ = self.datamodule.splits
        self.folder = self._folder()
        settings = self.config_init["trainer"]
        own = settings["callbacks"] or []
        record = Record(self._short.line, self.parser.dump(self.config, skip_none=False), self._short.command == "fit")
        callbacks: list[Callback] = [*(own if isinstance(own, list) else [own]), record]
        if settings["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
            callbacks.append(RunProgress())
        if settings["enable_checkpointing"] is not False and self._short.command == "fit":
            callbacks.append(_checkpoints_in(self.folder / "checkpoints"))
        logger = wandb_logger(self.folder) if settings["logger"] in (None, True) else settings["logger"]
        try:
            trainer = super().instantiate_trainer(default_root_dir=self.folder, callbacks=callbacks, logger=logger)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(" ".join(str(error).split())) from None
        make_folder(self.folder)
        return trainer

    def _folder(self) -> Path:
        short = self._short
        resumed = resumed_folder(short)
        folder = short.out or resumed or self.config["trainer"]["default_root_dir"]
        if folder is None:
            words = [self.datamodule.name, self.model.task, self.model.method]
            return new_folder(*words, *["test"] * (self._short.command == "test"))
        folder = Path(folder)
        if self._short.command == "fit" and folder.resolve() != resumed and any(folder.glob("checkpoints/*.ckpt")):
            raise InputError(
                f"{folder} holds a run already: choose another --out, or go on with "
                f"--ckpt_path {folder / 'checkpoints' / 'last.ckpt'}"
            )
        return folder


def _checkpoints_in(folder: Path) -> ModelCheckpoint:
    """Saves after every epoch. A module holds its best filter, so best.ckpt needs no metric to watch."""
    return ModelCheckpoint(folder, "best", save_last=True, save_on_train_epoch_end=True, enable_version_counter=False)
