"""The DataModule that every benchmark extends and every method shares."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning import LightningDataModule

from ke.checkpoint_file import SafeLoading
from ke.errors import InputError
from ke.filters.system import System, Task
from ke.filters.tracks import Tracks


@dataclass(frozen=True)
class Splits:
    train: Tracks
    validation: Tracks
    test: Tracks
    note: str  # one sentence on where the data came from and how it was split; printed, and kept with the results
    # For each split whose tracks begin in the middle of a recording: the same rows with all that came before them.
    # Filters are fitted and scored on these, since in use no filter starts afresh where a log happens to be cut.
    from_start: dict[str, Tracks] = field(default_factory=dict)


class Method:
    """What a benchmark must know of the module that it feeds."""

    steps_per_epoch = 1  # how often an epoch is given the training split
    needs_truth = False  # or else it can go by the likelihood


class Repeated:
    """A split as batches. Lightning would share a DataLoader out among the ranks, and warn that it has no workers."""

    def __init__(self, tracks: Tracks, times: int = 1) -> None:
        self.tracks, self.times = tracks, times

    def __iter__(self) -> Iterator[Tracks]:
        return itertools.repeat(self.tracks, self.times)

    def __len__(self) -> int:
        return self.times


class Benchmark(SafeLoading, LightningDataModule):
    """A subclass sets `name`, `system` and `description`, and implements `load`. A batch is an entire split."""

    name: str
    system: System
    description: str  # the problem in plain words, for a language model's prompt
    tasks: tuple[Task, ...] = ("se", "nsp")
    bit_exact = False  # whether every processor loads the same bits; sines and exponentials differ in the last ones

    def __init__(self) -> None:
        super().__init__()
        self._splits: Splits | None = None

    def load(self) -> Splits:
        """Simulate or read the data. Raises InputError if it is absent or malformed."""
        raise NotImplementedError

    def follow(self, checkpoint: dict[str, Any] | None) -> None:
        """From now on, reads its data as the version did that wrote the checkpoint."""

    def serve(self, method: Method) -> None:
        """From now on, lays its data out as that method needs."""

    def check_task(self, task: Task) -> None:
        if task not in self.tasks:
            raise InputError(f"{self.name} has no task {task}: use --task {self.tasks[0]}")

    @property
    def splits(self) -> Splits:
        if self._splits is None:
            self._splits = self.load()
        return self._splits

    def train_dataloader(self) -> Repeated:
        module = self.trainer and self.trainer.lightning_module
        return Repeated(self.splits.train, module.steps_per_epoch if isinstance(module, Method) else 1)

    def val_dataloader(self) -> Repeated:
        return Repeated(self.splits.validation)

    def test_dataloader(self) -> Repeated:
        return Repeated(self.splits.test)

    def transfer_batch_to_device(self, batch: Tracks, device: torch.device, dataloader_idx: int) -> Tracks:
        """Our methods move a split themselves: once, and only if they work on it there."""
        module = self.trainer and self.trainer.lightning_module
        return batch if isinstance(module, Method) else batch.to(device)
