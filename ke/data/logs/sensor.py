"""A log's measurements beside its truth, as the checks on a sensor need them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ke.data.logs.checks import measurement_errors
from ke.data.logs.log import Log
from ke.data.logs.state_space import StateSpace
from ke.filters.dataset import Dataset
from ke.filters.units import clusters

FEWEST = 30  # rows with a measurement and its truth, for any check


@dataclass(frozen=True)
class Sensor:
    log: Log
    space: StateSpace
    data: Dataset

    @cached_property
    def z(self) -> np.ndarray:
        return self.data.tracks.observations.numpy()

    @cached_property
    def x(self) -> np.ndarray:
        return self.data.tracks.states.numpy()

    @cached_property
    def first(self) -> np.ndarray:
        return (self.data.tracks.time_of_row == 0).numpy()

    @cached_property
    def errors(self) -> np.ndarray:
        return measurement_errors(self.x, self.data.inputs.numpy(), self.data.system, self.z)

    @cached_property
    def blocks(self) -> np.ndarray:
        return clusters(self.data.tracks)

    @cached_property
    def reads(self) -> dict[int, int]:
        """The channels that are a component of the state as it is, and for each that component."""
        system = self.data.system
        unit = [] if system.defines("sensor") else np.eye(system.n).tolist()
        return {i: unit.index(list(row)) for i, row in enumerate(system.H) if list(row) in unit}

    @cached_property
    def moves(self) -> np.ndarray:
        """How far each component moves in a step, by F. Zero where that is not known."""
        system = self.data.system
        return np.nan_to_num(self.x) @ (np.array(system.F) - np.eye(system.n)).T * (not system.defines("motion"))

    def channels(self, indices: Iterable[int]) -> str:
        return ", ".join(self.log.problem.observed[i] for i in indices)


def figures(values: np.ndarray, precision: np.ndarray | None = None) -> str:
    """To three digits, or as far as the precision goes."""
    units = np.abs(values) / 100 if precision is None else precision
    places = -np.floor(np.log10(units + 1e-12))
    texts = [f"{round(value, int(digits)) + 0:.12g}" for value, digits in zip(values, places, strict=True)]
    return texts[0] if len(texts) == 1 else f"({', '.join(texts)})"
