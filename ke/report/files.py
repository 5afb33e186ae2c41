"""What a test adds to its run folder for the report."""

import json
from pathlib import Path
from typing import Any

from ke.report.evidence import evidence
from ke.training.module import FilterModule
from ke.training.results import write_keeping


def add_report(folder: Path, module: FilterModule, run: Any) -> None:
    """Call it once results.json is written. `run` is the W&B run, or None."""
    found = evidence(module.trial("test", module.benchmark.splits.test), module.test_estimates)
    write_keeping(folder / "evidence.json", json.dumps(found, allow_nan=False) + "\n")
