"""Writes attempts.jsonl and best_filter.py into the run folder, each before the checkpoint that counts on it."""

import dataclasses
import json
import os
import shutil
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from evolution import reply_cache
from ke.atomic import write_atomically
from ke.errors import InputError

_LOG, _FILTER = "attempts.jsonl", "best_filter.py"


def read_attempts(trainer: Trainer) -> list[dict[str, Any]]:
    with Path(trainer.default_root_dir, _LOG).open(encoding="utf-8") as file:
        return [json.loads(line) for line in file]


class SearchFiles(Callback):
    def on_fit_start(self, trainer: Trainer, search: Any) -> None:
        search.ranks.first(lambda: self._open(trainer, search))

    def _open(self, trainer: Trainer, search: Any) -> None:
        folder = Path(trainer.default_root_dir)
        if search.start is None and any((folder / name).exists() for name in (_FILTER, reply_cache.FOLDER)):
            raise InputError(f"{folder} holds another search's files: choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        origin = Path(trainer.ckpt_path).resolve().parent.parent if trainer.ckpt_path else folder
        if not (folder / _LOG).exists() and (origin / _LOG).exists():  # resuming in a different folder
            if (origin / reply_cache.FOLDER).is_dir():
                shutil.copytree(origin / reply_cache.FOLDER, folder / reply_cache.FOLDER, dirs_exist_ok=True)
            write_atomically(folder / _LOG, (origin / _LOG).read_bytes())
        # A resumed run repeats the attempts after its checkpoint, so their lines are dropped.
        lines = (folder / _LOG).read_bytes().splitlines(keepends=True) if (folder / _LOG).exists() else []
        write_atomically(folder / _LOG, b"".join(lines[: search.counters.attempts]))

    def on_train_batch_end(self, trainer: Trainer, search: Any, *args: Any) -> None:
        self._write(trainer, search)

    def on_train_epoch_end(self, trainer: Trainer, search: Any) -> None:
        self._write(trainer, search)

    def on_fit_end(self, trainer: Trainer, search: Any) -> None:
        self._write(trainer, search)

    def on_exception(self, trainer: Trainer, search: Any, exception: BaseException) -> None:
        if search.interrupted:
            self._write(trainer, search)

    def _write(self, trainer: Trainer, search: Any) -> None:
        attempts, search.counters.unlogged = search.counters.unlogged, []
        if not trainer.is_global_zero or search.start is None:
            return
        with Path(trainer.default_root_dir, _LOG).open("a", encoding="utf-8") as file:
            file.writelines(json.dumps(dataclasses.asdict(attempt)) + "\n" for attempt in attempts)
            file.flush()
            os.fsync(file.fileno())
        proposer = search.verdict["proposer"]
        origin = (
            f"Found by {ascii(proposer)[1:-1]}" if proposer else f"The row {search.recommendation.get('choice', 'okf')}"
        )
        header = f"# {origin} for {search.fitted_on}, {search.task}.\n"
        header += "# It goes with the Q, R and P0 in checkpoints/best.ckpt.\n"
        write_atomically(
            Path(trainer.default_root_dir, _FILTER), (header + search.filters[search.method].source).encode()
        )
