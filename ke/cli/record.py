"""The record of a run: its settings and results go to the folder, the screen and W&B."""

import textwrap
from pathlib import Path
from typing import Any

import yaml
from lightning import Callback, LightningModule, Trainer

from ke.report.files import add_report
from ke.training.module import FilterModule
from ke.training.results import table, write_keeping, write_results
from ke.training.tracking import log_results, say_where, tolerated, wandb_run


class Record(Callback):
    """Only rank 0 writes."""

    def __init__(self, command: str, config: str, fits: bool) -> None:
        self.command, self.config, self.fits = command, config, fits
        self._run_id: str | None = None

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        """By now a checkpoint to go on from has been accepted, so a refused one leaves the folder as it was."""
        self._save_config(trainer)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.fits:
            self._save_config(trainer)

    def _save_config(self, trainer: Trainer) -> None:
        if not trainer.is_global_zero:
            return
        path = Path(trainer.default_root_dir, "config.yaml")
        if self.fits or not path.exists():  # a test does not displace the settings of the fit
            write_keeping(path, self.config)
        run = wandb_run(trainer)
        if run is not None:
            with tolerated():
                self._run_id = run.id
                run.config.update(yaml.safe_load(self.config), allow_val_change=True)

    def state_dict(self) -> dict[str, Any]:
        return {"command": self.command, "wandb_id": self._run_id}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if self.fits:
            self.command = f"{state['command']} && {self.command}"

    def on_test_end(self, trainer: Trainer, module: FilterModule) -> None:  # type: ignore[override]
        if not trainer.is_global_zero:
            return
        folder, benchmark = Path(trainer.default_root_dir), module.benchmark
        results = {
            "benchmark": benchmark.name,
            "task": module.task,
            "method": module.method,
            "fitted_on": module.fitted_on,
            "command": self.command,
            "data": benchmark.splits.note,
            **({"interrupted": True} if module.interrupted else {}),
            "rows": module.test_rows,
            **({"recommendation": module.advice} if module.advice else {}),
            **module.details(),
        }
        path = write_results(folder, results)
        print(f"\n{table(results)}\n{module.story()}")
        run = wandb_run(trainer)
        add_report(folder, module, run)
        if run is not None:
            files = {
                "results": path,
                "model": folder / "checkpoints" / "best.ckpt",
                "filter": folder / "best_filter.py",
            }
            log_results(run, results, files)
        paths = [*folder.glob("[!.]*.*"), *folder.glob("checkpoints/*.ckpt")]
        print(f"Files are in {folder}: {', '.join(sorted(str(path.relative_to(folder)) for path in paths))}")
        if run is not None:
            say_where(run)
        if module.advice:
            print("", *(textwrap.fill(sentence, 120) for sentence in module.advice["text"]), sep="\n")


def saved_run_id(checkpoint: dict[str, Any]) -> str | None:
    """Of the W&B run that the checkpoint was logged to."""
    run_id = checkpoint.get("callbacks", {}).get(Record.__qualname__, {}).get("wandb_id")
    return run_id if isinstance(run_id, str) and run_id.replace("-", "").replace("_", "").isalnum() else None
