"""The record of a run: its settings and results go to the folder, the screen and W&B."""

from pathlib import Path

import yaml
from lightning import Callback, LightningModule, Trainer

from ke.report.files import add_report
from ke.training.module import FilterModule
from ke.training.results import table, write_keeping, write_results
from ke.training.tracking import log_results, wandb_run


class Record(Callback):
    def __init__(self, command: str, config: str, fits: bool) -> None:
        self.command, self.config, self.fits = command, config, fits

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        """By now a checkpoint to go on from has been accepted, so a refused one leaves the folder as it was."""
        self._save_config(trainer)

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not self.fits:
            self._save_config(trainer)

    def _save_config(self, trainer: Trainer) -> None:
        path = Path(trainer.default_root_dir, "config.yaml")
        if self.fits or not path.exists():  # a test does not displace the settings of the fit
            write_keeping(path, self.config)
        run = wandb_run(trainer)
        if run is not None:
            run.config.update(yaml.safe_load(self.config), allow_val_change=True)

    def state_dict(self) -> dict[str, str]:
        return {"command": self.command}

    def load_state_dict(self, state: dict[str, str]) -> None:
        if self.fits:
            self.command = f"{state['command']} && {self.command}"

    def on_test_end(self, trainer: Trainer, module: FilterModule) -> None:  # type: ignore[override]
        folder, benchmark = Path(trainer.default_root_dir), module.benchmark
        results = {
            "benchmark": benchmark.name,
            "task": module.task,
            "method": module.method,
            "fitted_on": module.fitted_on,
            "command": self.command,
            "data": benchmark.splits.note,
            "rows": module.test_rows,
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
        names = sorted(str(file.relative_to(folder)) for file in [*folder.glob("*.*"), *folder.glob("checkpoints/*")])
        print(f"Files are in {folder}: {', '.join(names)}")
        if run is not None and not run.disabled:
            print(
                f"W&B ran offline. To upload: wandb sync {Path(run.dir).parent}" if run.offline else f"W&B: {run.url}"
            )
