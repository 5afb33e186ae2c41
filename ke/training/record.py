"""The end of a run: its results go to the folder, the screen and W&B."""

from pathlib import Path

from lightning import Callback, Trainer

from ke.training.module import FilterModule
from ke.training.results import table, write_results
from ke.training.tracking import log_results, wandb_run


class Record(Callback):
    def __init__(self, command: str) -> None:
        self.command = command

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
