"""The DataModule that every benchmark extends and every method shares."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

from lightning import LightningDataModule
from torch.utils.data import DataLoader, IterableDataset

from ke.errors import InputError
from ke.filters.system import System, Task
from ke.filters.tracks import Tracks
from ke.training.checkpoints import SafeLoading


@dataclass(frozen=True)
class Splits:
    train: Tracks
    validation: Tracks
    test: Tracks
    note: str  # one sentence on where the data came from and how it was split; printed, and kept with the results


class Benchmark(SafeLoading, LightningDataModule):
    """A subclass sets `name`, `system` and `description`, and implements `load`. A batch is a whole split."""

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

    def check_task(self, task: Task) -> None:
        if task not in self.tasks:
            raise InputError(f"{self.name} has no task {task}: use --task {self.tasks[0]}")

    @property
    def splits(self) -> Splits:
        if self._splits is None:
            self._splits = self.load()
        return self._splits

    def train_dataloader(self) -> DataLoader:
        passes = getattr(self.trainer.lightning_module, "steps_per_epoch", 1) if self.trainer else 1
        return _whole(self.splits.train, passes)

    def val_dataloader(self) -> DataLoader:
        return _whole(self.splits.validation)

    def test_dataloader(self) -> DataLoader:
        return _whole(self.splits.test)


class _Repeated(IterableDataset):
    """Iterable, so that Lightning gives every rank all of it."""

    def __init__(self, tracks: Tracks, times: int) -> None:
        self.tracks, self.times = tracks, times

    def __iter__(self) -> Iterator[Tracks]:
        return itertools.repeat(self.tracks, self.times)

    def __len__(self) -> int:
        return self.times


def _whole(tracks: Tracks, times: int = 1) -> DataLoader:
    return DataLoader(_Repeated(tracks, times), batch_size=None)
