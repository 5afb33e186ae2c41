"""What a test adds to its run folder, and to W&B, for the report."""

import itertools
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import wandb

from ke.errors import InputError
from ke.report.evidence import write_evidence
from ke.training.module import FilterModule
from ke.training.tracking import finish, tolerated, wandb_logger

if TYPE_CHECKING:
    from ke.report.page import Section


def add_report(folder: Path, module: FilterModule, run: Any) -> None:
    """Writes the evidence and, for a search, the report. Needs results.json. `run` is the W&B run, or None."""
    splits = module.benchmark.splits
    facts = {"train_tracks": len(splits.train), **module.evidence()}
    write_evidence(folder, module.dataset("test", splits.test), module.test_estimates, module.test_losses, facts)
    if module.writes_report and (folder / "attempts.jsonl").exists():
        from ke.report.page import write_report  # matplotlib is slow to import

        try:
            sections = write_report([folder], folder / "report.html")
        except InputError as error:  # a failed report must not fail the run
            print(f"No report was written: {error}")
        else:
            log_plots(run, sections)


def log_alone(folder: Path, sections: list["Section"]) -> None:
    """Logs the plots in a W&B run of their own."""
    log_plots(wandb_logger(folder).experiment, sections)
    finish(failed=False)


@tolerated()
def log_plots(run: Any, sections: list["Section"]) -> None:
    if run is None or run.disabled:
        return
    images = {}
    for section in sections:
        place = re.sub(r"\W+", "_", section.title.lower(), flags=re.ASCII) + "/" if len(sections) > 1 else ""
        for plot in section.plots():
            names = (f"report/{place}{plot.name}{f'_{i}' if i > 1 else ''}" for i in itertools.count(1))
            images[next(name for name in names if name not in images)] = wandb.Image(
                plot.picture(), caption=plot.caption
            )
    run.log(images)
