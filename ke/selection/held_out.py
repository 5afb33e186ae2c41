"""A filter's error on data that it was not fitted on."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ke.errors import Refused
from ke.filters.dataset import ENOUGH_ROWS, Dataset
from ke.filters.tracks import Tracks
from ke.filters.units import Units

_FOLDS = 3
_ENOUGH_UNITS = 100  # in both train and validation, for validation to judge by itself
_PLENTY, _FEW = 1000, 50  # units of train, at which the scarcity is least and greatest
_TIE = 5e-4  # with plenty of data, errors that differ by less than this share are a tie

Losses = Callable[[Dataset], Tensor]  # a filter's, at each scored row


class Errors(NamedTuple):
    """A filter's RMSE or score. `held_out` pools validation and any folds, and filters are chosen by it."""

    held_out: float = math.inf
    validation: float = math.inf
    train: float = math.inf


class Fold(NamedTuple):
    own: Dataset
    rest: Dataset  # the other folds, and validation


class HeldOut:
    """The validation split and, where data is scarce, cross-validation over the training split too."""

    def __init__(self, train: Dataset, validation: Dataset) -> None:
        self.train, self.validation = train.sample(ENOUGH_ROWS), validation
        self._units = Units.of(self.train), Units.of(validation)
        self.scarce = min(map(len, self._units)) < _ENOUGH_UNITS
        # The fewer the units, the more error a filter can save by chance. This is the factor on what it must save.
        self.scarcity = _PLENTY / min(max(len(self._units[0]), _FEW), _PLENTY) if self.scarce else 1.0
        self.tie = _TIE * self.scarcity

    @cached_property
    def pooled(self) -> Dataset:
        """Train and validation as one."""
        return replace(self.train, tracks=Tracks.joined(self.train.tracks, self.validation.tracks))

    @cached_property
    def folds(self) -> list[Fold]:
        """Entire units, in parts of about equal size. Neighbours stay together, as they often share a day or a place.

        A filter runs through a recording from its start in every fold. The fold only says which rows are scored.
        """
        if not self.scarce:
            return []
        units, sizes = self._units[0], self._units[0].sizes
        fold_of_row = (_FOLDS * (sizes.cumsum(0) - sizes / 2) / sizes.sum()).long()[units.of_row]
        validation = torch.ones(len(self.validation.rows), dtype=torch.bool)
        return [
            Fold(self.train.only(own), self.pooled.only(torch.cat([~own, validation])).sample(ENOUGH_ROWS))
            for own in (fold_of_row == fold for fold in fold_of_row.unique())
        ]

    def errors(self, fitted: Losses, refit: Callable[[Dataset], Losses]) -> Errors:
        """`fitted` was fitted on train, and `refit` fits the same filter on other data. Infinite if either fails."""
        try:
            losses = [fitted(self.validation), *(refit(fold.rest)(fold.own) for fold in self.folds)]
            parts = torch.cat(losses), losses[0], fitted(self.train)
        except Refused:
            return Errors()
        return Errors(*(self.train.level(part.mean()).item() for part in parts))

    def summary(self) -> dict[str, Any]:
        train, validation = self._units
        count = len(validation) + len(train) * self.scarce
        name = validation.name if not self.scarce or train.name == validation.name else "stretches of the log"
        return {"units": count, "unit": name, "cross_validated": self.scarce}

    def in_words(self) -> str:
        train, validation = self._units
        fitted = f"Filters are fitted and ranked on {len(self.train.rows)} steps, in {train.in_words()}."
        chosen = f"The winner must hold up on {validation.in_words()} that it was not fitted on."
        return f"{fitted} {chosen}" + " That is little, so each constant risks overfitting." * self.scarce
