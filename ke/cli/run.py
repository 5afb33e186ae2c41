"""`fit` and `test`: LightningCLI, with the short flags spelled out and a run folder around it."""

import argparse
import contextlib
import logging
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ke import interrupts
from ke.cli.common import Parser, held, make_folder, new_folder
from ke.cli.flags import Checkpoint, has_no_checkpoint_yet, run_flags
from ke.cli.record import Record, saved_run_id
from ke.cli.short_forms import resumed_folder
from ke.data.benchmark import Benchmark
from ke.errors import InputError
from ke.training.checkpoints import read_checkpoint
from ke.training.module import FilterModule
from ke.training.processes import end_with
from ke.training.progress import RunProgress
from ke.training.saver import Saver
from ke.training.tracking import finish, wandb_logger
from ke.training.watch import Watch

_PARENT = "KALMAN_EVOLVE_PARENT"  # the id of the process that has started this rank


def run(short: argparse.Namespace, rest: list[str]) -> None:
    _quiet_lightning()
    if int(os.environ.get(_PARENT, os.getpid())) != os.getpid():
        end_with(int(os.environ.pop(_PARENT)))  # or it would wait half an hour to meet a rank 0 that was killed
    checkpoint = read_checkpoint(short.ckpt_path) if short.ckpt_path and not has_no_checkpoint_yet(short) else None
    flags = ["--help"] if short.help_all else run_flags(short, checkpoint, rest)
    cli = _CLI(short, flags, checkpoint)
    writes, fits = cli.trainer.is_global_zero, short.command == "fit"
    if writes:
        print(cli.datamodule.splits.note)
    with held(cli.folder) if writes and fits else contextlib.nullcontext(), interrupts.caught():
        try:
            with cli.watch.together():
                failure = _fit(cli, short.ckpt_path, checkpoint) if fits else None
                if (
                    fits
                    and interrupts.received()
                    and not (failure or cli.model.interrupted or cli.trainer.state.finished)
                ):
                    return _end_unsaved(writes)
                # A module always holds its best filter, so after a fit there is nothing to load.
                tested = None if fits else short.ckpt_path
                cli.trainer.test(cli.model, None, tested, verbose=False, datamodule=cli.datamodule, weights_only=True)
            if writes:  # launchers kill all ranks once one has failed, so the status is rank 0's alone
                _end(cli, failure)
        finally:
            finish(failed=sys.exc_info()[0] is not None)


def _fit(cli: "_CLI", path: Path | None, checkpoint: Checkpoint) -> InputError | None:
    """Returns an error that has ended the fit and left a best filter to report."""
    module, trainer = cli.model, cli.trainer
    if path and not checkpoint and trainer.is_global_zero:
        print(f"There is no {path} yet, so the run starts from the beginning.")
    try:
        trainer.fit(module, datamodule=cli.datamodule, ckpt_path=path if checkpoint else None, weights_only=True)
    except interrupts.Interrupted:
        pass
    except InputError as error:
        if not module.interrupted:
            raise
        return error
    else:
        if checkpoint and trainer.global_step == checkpoint["global_step"] and trainer.is_global_zero:
            print("The run had converged or spent its budget, such as --trainer.max_epochs, so it took no new step.")
    return None


def _end_unsaved(writes: bool) -> None:
    """A signal has come during the first fits, which cannot be resumed, so there is nothing new to report."""
    if writes:
        print("Stopped while the baselines were fitted, before there was anything new to save.")
        raise SystemExit(128 + interrupts.received())


def _end(cli: "_CLI", failure: InputError | None) -> None:
    last = cli.folder / "checkpoints" / "last.ckpt"
    if cli.model.interrupted:
        way = f" To go on: python train.py fit --ckpt_path {last}" if last.exists() else ""
        print(f"{'The search has stopped early' if failure else cli.model.interrupted}: this is the best so far.{way}")
    if failure:
        raise failure
    if interrupts.received():
        raise SystemExit(128 + interrupts.received())


def _quiet_lightning() -> None:
    for name in ("lightning", "lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    for message in (
        "GPU available but not used",  # it is Apple's, or the user has asked for the CPU
        ".*logger=True.*no logger configured",  # the user has turned it off
        ".*args parameter is intended",
        "Be aware that when using `ckpt_path`, callbacks",  # a test has fewer than the fit
        "You're resuming from a checkpoint that ended before the epoch",  # every batch is the same
        ".*LeafSpec",  # Lightning uses a class that torch has deprecated
        ".*sync_dist=True",  # every rank has all of each split
    ):
        warnings.filterwarnings("ignore", message)


class _CLI(LightningCLI):
    def __init__(self, short: argparse.Namespace, flags: list[str], checkpoint: Checkpoint) -> None:
        self._short, self._checkpoint, self.watch = short, checkpoint, Watch()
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
        self.datamodule.follow(self._checkpoint)
        self.datamodule.serve(self.model)
        self.datamodule.check_task(self.model.task)
        if self._checkpoint and vars(self._short).get("seed") is not None:
            self.model.check_seed(self._short.seed, self._checkpoint)
        _ = self.datamodule.splits
        self.folder = self._folder()
        settings = self.config_init["trainer"]
        own = settings["callbacks"] or []
        record = Record(self._short.line, self.parser.dump(self.config, skip_unset=False), self._short.command == "fit")
        callbacks: list[Callback] = [*(own if isinstance(own, list) else [own]), record, self.watch]
        if settings["enable_progress_bar"] is not False and not any(isinstance(c, ProgressBar) for c in callbacks):
            callbacks.append(RunProgress())
        saves = settings["enable_checkpointing"] is not False
        callbacks.append(Saver(self.folder / "checkpoints" if saves else None))
        logger = wandb_logger(self.folder, self._run_id()) if settings["logger"] in (None, True) else settings["logger"]
        try:
            trainer = super().instantiate_trainer(
                default_root_dir=self.folder, callbacks=callbacks, logger=logger, enable_checkpointing=True
            )
            _prepare_launch(trainer)
        except (MisconfigurationException, ValueError) as error:
            raise InputError(" ".join(str(error).split())) from None
        if trainer.is_global_zero:  # another rank's clock may have named another folder; only this one is used
            make_folder(self.folder)
        return trainer

    def _run_id(self) -> str | None:
        """A run that goes on in its own folder goes on in W&B too."""
        same = self.folder.resolve() == resumed_folder(self._short)
        return saved_run_id(self._checkpoint) if same and self._checkpoint else None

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


def _prepare_launch(trainer: Trainer) -> None:
    strategy = trainer.strategy
    if isinstance(strategy, ParallelStrategy) and (cluster := strategy.cluster_environment):
        if getattr(strategy, "_start_method", "popen") != "popen":
            raise InputError("a strategy that spawns or forks would lose the filter: use --trainer.strategy ddp")
        cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
        if not cluster.creates_processes_externally:
            os.environ[_PARENT] = str(os.getpid())
