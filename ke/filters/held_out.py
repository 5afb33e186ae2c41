"""Whether one filter clearly beats another on data that neither was fitted on."""

import bisect
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.metrics import units_of
from ke.filters.tracks import Tracks

_MOST_STEPS, _FEWEST_SCORED = 100_000, 1000
_FEWEST_GROUPS, _MOST_UNITS = 5, 1000
_PLENTY_TO_FIT, _PLENTY_TO_JUDGE = 300, 100  # units of train, and of validation
_FOLDS, _DRAWS = 3, 2000
_MARGIN, _LARGE = 2e-4, 0.1  # a gain below the first is not worth a parameter
_SURE, _LIKELY = 0.95, 0.7  # one unit is in 63% of the bootstrap's draws, so it cannot carry either by itself

Losses = Callable[[Dataset], Tensor]  # a filter's, at each scored row
Errors = np.ndarray  # each unit's sum of losses; infinite for a filter that fails
Steps = np.ndarray | None  # each unit's rows, if the losses are logs of a score and not squared errors


def bounded(dataset: Dataset) -> Dataset:
    """A fixed sample of a large split: entire tracks, or the starts of 32 if they are long."""
    tracks = dataset.tracks
    if len(tracks.states) <= _MOST_STEPS:
        return dataset
    order = torch.randperm(len(tracks), generator=torch.Generator().manual_seed(0))
    count = max(int((tracks.lengths[order].cumsum(0) <= _MOST_STEPS).sum()), 32)
    tracks = tracks.select(sorted(order[:count].tolist()))
    longest = bisect.bisect(range(_MOST_STEPS), _MOST_STEPS, key=lambda n: int(tracks.lengths.clamp(max=n + 1).sum()))
    sample = replace(dataset, tracks=tracks.head(longest))
    return sample if len(sample.rows) >= _FEWEST_SCORED else dataset  # the truth may be sparse


class Gain(NamedTuple):
    """The share of the reference's RMSE that is saved, and its 90% interval."""

    gain: float
    low: float
    high: float


def gain_over(ours: Errors, theirs: Errors, steps: Steps = None) -> Gain:
    """By the bootstrap over units, which assumes nothing of a few that are far larger than the rest."""
    gains = _gains(ours, theirs, steps)
    low, high = np.quantile(gains[1:], [1 - _SURE, _SURE], method="nearest")
    return Gain(float(gains[0]), float(low), float(high))


def _gains(ours: Errors, theirs: Errors, steps: Steps) -> np.ndarray:
    """As measured, and then in each draw."""
    ours, theirs = (_draws(len(errors)) @ np.minimum(errors, 1e250) + 1e-50 for errors in (ours, theirs))
    if steps is None:
        return 1 - np.sqrt(ours / theirs)
    return 1 - np.exp(np.minimum((ours - theirs) / (_draws(len(steps)) @ steps), 300))


@lru_cache(maxsize=4)
def _draws(units: int) -> np.ndarray:
    counts = np.random.default_rng(0).multinomial(units, np.full(units, 1 / units), _DRAWS)
    return np.vstack([np.ones(units), counts])


class Units:
    """What counts as independent in some splits: their groups if there are enough, or else tracks or blocks of time."""

    def __init__(self, *splits: Dataset) -> None:
        groups = [split.tracks.groups for split in splits if split.tracks.groups is not None]
        total = len(torch.cat(groups).unique()) if len(groups) == len(splits) else 0
        # Splits that share a group say that it need not be kept apart.
        self.groups_apart = 0 < total == sum(len(own.unique()) for own in groups)
        self.by_group = self.groups_apart and _FEWEST_GROUPS <= total < sum(len(split.tracks) for split in splits)
        steps = sum(len(split.rows) for split in splits)
        self.of_rows = [self._of(split, steps) % _MOST_UNITS for split in splits]  # for each split's scored rows
        self.counts = [int(units.max()) + 1 for units in self.of_rows]
        self._are_logs = splits[0].system.by_likelihood
        cut = any(count > len(split.tracks) for count, split in zip(self.counts, splits, strict=True))
        self.name = "groups" if self.by_group else "blocks of time" if cut else "tracks"

    def _of(self, split: Dataset, steps: int) -> Tensor:
        if not self.by_group or split.tracks.groups is None:
            return units_of(split, steps)
        return split.tracks.groups[split.tracks.track_of_row[split.rows]].unique(return_inverse=True)[1]

    def sums(self, split: int, losses: Tensor) -> Errors:
        return self.of_rows[split].bincount(losses.detach().cpu()).numpy()

    def steps(self, *splits: int) -> Steps:
        return np.concatenate([self.of_rows[split].bincount() for split in splits]) if self._are_logs else None


class Fold(NamedTuple):
    rest: Dataset  # the other folds, and validation
    own: Dataset
    rows: Tensor  # which of train's scored rows are its own


class HeldOut:
    """Validation counts as it is. Train counts too, unless validation is enough by itself and train is not.

    A small train split is cross-validated. A large one counts as it is, since a few constants cannot learn it by heart.
    """

    def __init__(self, train: Dataset, validation: Dataset) -> None:
        self.train, self.validation = bounded(train), validation
        self.units = Units(self.train, validation)
        self.plentiful = self.units.counts[0] >= _PLENTY_TO_FIT
        self.scarce = not self.plentiful and self.units.counts[1] < _PLENTY_TO_JUDGE
        self._splits = [0, 1] if self.plentiful or self.scarce else [1]
        self._steps = self.units.steps(*self._splits)

    @cached_property
    def pooled(self) -> Dataset:
        """Train and validation as one."""
        return bounded(replace(self.train, tracks=Tracks.joined(self.train.tracks, self.validation.tracks)))

    @cached_property
    def folds(self) -> list[Fold]:
        """Of about equal size. Neighbours stay together, as a log's order often follows its videos or its days."""
        if not self.scarce:
            return []
        tracks = self.train.tracks
        track_of_row = tracks.track_of_row[self.train.rows]
        group = tracks.groups if self.units.groups_apart and tracks.groups is not None else torch.arange(len(tracks))
        sizes = group[track_of_row].bincount(minlength=int(group.max()) + 1)
        fold = (_FOLDS * (sizes.cumsum(0) - sizes / 2) / sizes.sum()).long().clamp(max=_FOLDS - 1)[group]
        folds = []
        for index in fold[track_of_row].unique():
            own, others = (tracks.select(chosen.nonzero()[:, 0].tolist()) for chosen in (fold == index, fold != index))
            rest = bounded(replace(self.train, tracks=Tracks.joined(others, self.validation.tracks)))
            folds.append(Fold(rest, replace(self.train, tracks=own), fold[track_of_row] == index))
        return folds

    def errors(self, fitted: Losses, refit: Callable[[Dataset], Losses] | None = None) -> Errors:
        """`fitted` was fitted on train, and `refit` fits the same kind of filter on other data."""
        losses = {1: fitted(self.validation)}
        if refit and self.folds:
            losses[0] = losses[1].new_empty(len(self.train.rows))
            for fold in self.folds:
                losses[0][fold.rows] = refit(fold.rest)(fold.own)
        elif 0 in self._splits:
            losses[0] = fitted(self.train)
        return np.concatenate([self.units.sums(split, losses[split]) for split in self._splits])

    def summary(self) -> dict[str, int | str]:
        return {"units": len(self.failed()), "unit": self.units.name, "cross_validated": self.scarce}

    def in_words(self) -> str:
        (train, validation), steps = self.units.counts, len(self.train.rows)
        count = f"{train}{' or more' * (train == _MOST_UNITS)}"
        fitted = f"Filters are fitted and ranked on {steps} steps, in {count} {self.units.name}."
        chosen = f"The winner must hold up on {validation} others{', and across folds of the first' * self.scarce}."
        return f"{fitted} {chosen}" + " That is little, so each constant risks overfitting." * self.scarce

    def failed(self) -> Errors:
        return np.full(sum(self.units.counts[split] for split in self._splits), np.inf)

    def rmse(self, errors: Errors) -> float:
        mean = errors.sum() / sum(len(self.units.of_rows[split]) for split in self._splits)
        return self.train.level(torch.tensor(mean)).item()

    def raised(self, errors: Errors, factor: float) -> Errors:
        """Those of a filter whose RMSE is that many times as large in each unit."""
        return errors * factor**2 if self._steps is None else errors + self._steps * np.log(factor)

    def gain_over(self, ours: Errors, theirs: Errors) -> Gain:
        return gain_over(ours, theirs, self._steps)

    def clearly_beats(self, ours: Errors, theirs: Errors) -> bool:
        """The gain's interval lies above zero, and validation by itself agrees.

        A search has chosen its filters on train, so only validation is new to them.
        """
        last = slice(-self.units.counts[1], None)
        agrees = (_gains(ours[last], theirs[last], self.units.steps(1)) > 0).mean() >= _LIKELY
        return self.gain_over(ours, theirs).low > _MARGIN and agrees

    def is_worth_more(self, ours: Errors, theirs: Errors) -> bool:
        """Between two plain filters, or two that clearly beat those, a large gain need only be likely.

        With a handful of bursts, halving the error on them could never be clear.
        """
        gains = _gains(ours, theirs, self._steps)
        return self.clearly_beats(ours, theirs) or bool(gains[0] > _LARGE and (gains > _LARGE / 2).mean() >= _LIKELY)


def simplest(options: list[Errors], beats: Callable[[Errors, Errors], bool]) -> int:
    """Of options from simple to complex, the first that none beats, and that no simpler one equals."""
    front = front_of([errors.sum() for errors in options])
    return next(i for i in front if not any(beats(options[j], options[i]) for j in front if j > i))


def front_of(errors: list[float]) -> list[int]:
    """Of errors from the simplest filter's on, the places of those below all before them."""
    return [i for i, error in enumerate(errors) if i == 0 or error < min(errors[:i])]
