"""Writes attempts.jsonl and best_filter.py into the run folder."""

import dataclasses
import json
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from ke.errors import InputError


def read_attempts(trainer: Trainer) -> list[dict[str, Any]]:
    with _log(trainer).open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


def _log(trainer: Trainer) -> Path:
    return Path(trainer.default_root_dir, "attempts.jsonl")


class SearchFiles(Callback):
    def on_fit_start(self, trainer: Trainer, search: Any) -> None:
        if search.start is None and Path(trainer.default_root_dir, "best_filter.py").exists():
            raise InputError(f"{trainer.default_root_dir} holds another search's files: choose another folder")

    def on_train_start(self, trainer: Trainer, search: Any) -> None:
        """A resumed run repeats what came after its checkpoint, so those lines go."""
        path = _log(trainer)
        path.parent.mkdir(parents=True, exist_ok=True)
        lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        path.write_bytes(b"".join(lines[: search.ledger.attempts]))

    def on_train_batch_end(self, trainer: Trainer, search: Any, outputs: Any, *args: Any) -> None:
        with _log(trainer).open("a", encoding="utf-8") as file:
            file.writelines(json.dumps(dataclasses.asdict(attempt)) + "\n" for attempt in outputs["attempts"])

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        proposer = search.verdict["proposer"]
        origin = f"Found by {ascii(proposer)[1:-1]}" if proposer else "The start of the search"
        header = f"# {origin} for {search.fitted_on}, {search.task}.\n"
        header += "# It goes with the Q, R and P0 in checkpoints/best.ckpt.\n"
        source = search.filters[search.method].source
        Path(trainer.default_root_dir, "best_filter.py").write_text(header + source, encoding="utf-8")
