"""The independent units of a split. Standard errors, intervals, folds and the pull of the prior all count these."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.tracks import Tracks, latest_rows

GROUPS, TRACKS, BLOCKS_OF_TIME = "groups", "tracks", "blocks of time"
_FEWEST = 3  # groups or tracks; the spread of two says next to nothing
_BLOCKS = 20  # of time, in a split that has fewer of both
_FEWEST_CLUSTERS = 10
_MOST = 1000  # units; beyond that they are pooled, which bounds the cost of the bootstrap


@dataclass(frozen=True, eq=False)
class Units:
    """The split's groups if it has enough, or else its tracks, or else blocks of time."""

    name: str
    of_row: Tensor  # (scored rows,), numbered from zero in the order of the log. On the CPU

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def of(dataset: Dataset) -> "Units":
        track, groups = dataset.tracks.track_of_row[dataset.rows], dataset.tracks.groups
        tracks = len(track.unique())
        if groups is not None and _FEWEST <= len(groups[track].unique()) < tracks:
            name, labels = GROUPS, groups[track]
        elif tracks >= _FEWEST:
            name, labels = TRACKS, track
        else:
            name, labels = BLOCKS_OF_TIME, _blocks_of_time(dataset, track)
        return Units(name, labels.unique(return_inverse=True)[1] % _MOST)

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1

    def in_words(self) -> str:
        return f"{len(self)}{' or more' * (len(self) == _MOST)} {self.name}"

    @property
    def sizes(self) -> Tensor:
        return self.of_row.bincount()

    def sums(self, values: Tensor) -> Tensor:
        """(scored rows,) -> (units,)."""
        return self.of_row.bincount(values.detach().cpu())

    def standard_error(self, values: Tensor) -> float | None:
        """Of the mean of the values, when the rows within a unit may be correlated. None for a single unit."""
        if len(self) < 2:
            return None
        residuals = self.sums(values - values.mean()).tolist()
        return math.sqrt(len(self) / (len(self) - 1)) * math.hypot(*residuals) / len(values)


def clusters(tracks: Tracks) -> np.ndarray:
    """Each row's cluster for the standard errors of a regression: its track or, with few tracks, a block of time."""
    track = tracks.track_of_row.numpy()
    return track if len(tracks) > _FEWEST_CLUSTERS else np.arange(len(track)) * _FEWEST_CLUSTERS // len(track)


def _blocks_of_time(dataset: Dataset, track: Tensor) -> Tensor:
    """An outage is one event, so all of it stays in the block in which it begins."""
    last_measured = latest_rows(dataset.measured[:, None])[dataset.rows, 0]
    place = torch.searchsorted(dataset.rows, last_measured) - torch.searchsorted(track, track)
    size = track.bincount()[track]
    blocks = (size * _BLOCKS // len(track)).clamp(min=1)
    return track * _BLOCKS + place * blocks // size
