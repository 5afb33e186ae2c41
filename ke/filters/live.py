"""A fitted filter for use in a program: NumPy in, NumPy out."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ke.engines.choice import EngineName
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.geodetic import Geodetic
from ke.filters.programs import CompiledGeodetic, programs_of
from ke.filters.protocol import Array
from ke.filters.smoother import Smoother
from ke.filters.tracker import Frame, Snapshot, Tracker
from ke.filters.tracks import Tracks, started


class _Cache(dict):
    def __reduce__(self) -> tuple:
        """Compiled code cannot be pickled. It is made again when it is needed."""
        return _Cache, ()


class Filter(Tracker):
    """A tracker that runs the protocol's graphs. The sources of its filter and its model are never executed."""

    _error, _failure = InputError, Refused

    def __init__(self, fitted: Fitted, engine: EngineName = "auto") -> None:
        system = replace(fitted.system, scoring="truth")  # of which there is none here, so nothing is scored
        fitted = replace(fitted, system=system)
        self.source, self.task, self.dt, self.inputs = fitted.source, fitted.task, system.dt, system.inputs
        self.F, self.H = np.array(system.F), np.array(system.H)
        self.Q, self.R, self.P0 = (matrix.detach().double().numpy().copy() for matrix in fitted.parameters.noise)
        self._fitted, self._engine, self._kinematic, self._cache = fitted, engine, system.kinematic, _Cache()
        in_degrees = Geodetic if engine == "torch" else CompiledGeodetic
        self._first_frame = in_degrees(system.geodetic) if system.geodetic else Frame()
        self._programs = programs_of(fitted, engine)
        self._programs["step", "all", False]  # a source that is refused is so at once
        self._memory_size = self._programs.memory_size
        super().__init__()

    def smooth(
        self,
        observations: ArrayLike,
        time: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        return_std: bool = False,
    ) -> Array | tuple[Array, Array]:
        """As `run`, but row t estimates state t from the entire track. Raises Refused if this filter cannot.

        With `return_std`, the standard deviations come too.
        """

        def estimate(dataset: Dataset) -> Tensor:
            if Smoother not in self._cache:
                self._cache[Smoother] = Smoother(self._fitted, self._engine)
            x, P = self._cache[Smoother](dataset)
            assert P is not None
            return torch.cat([x, P.diagonal(dim1=1, dim2=2).sqrt()], 1)

        x, deviations = np.split(self._over(*self._track(observations, time, inputs), estimate, 2), 2, axis=1)
        return (x, deviations) if return_std else x

    def _run(self, measurements: Array, spans: Array, inputs: Array) -> Array:
        def estimate(dataset: Dataset) -> Tensor:
            if dataset.conditions not in self._cache:
                self._cache[dataset.conditions] = self._fitted.uncalibrated().runner(dataset, self._engine)
            return self._cache[dataset.conditions].estimate(dataset, self._fitted.parameters)

        return self._over(measurements, spans, inputs, estimate)

    def _over(
        self, measurements: Array, spans: Array, inputs: Array, estimate: Callable[[Dataset], Tensor], parts: int = 1
    ) -> Array:
        """`estimate` gives that many vectors for each row of the track once it has started, of which x is the first."""
        for span in spans.max(initial=self.dt), spans.min(initial=self.dt):
            self._steps(span)  # refuses what the motion cannot follow
        found, frame = np.full((len(spans), parts * len(self.F)), np.nan), self._first_frame.placed(measurements)
        running, _, measurements, inputs = started(frame.inward(measurements), inputs, np.arange(len(spans)) == 0)
        if running.any():
            columns = found[:, : len(self.F)], measurements, spans, inputs
            track = Tracks.from_arrays([tuple(values[running] for values in columns)])
            found[running] = estimate(Dataset(self._fitted.system.facing(track), self._fitted.task, track)).numpy()
        return frame.outward(found)

    def _call(self, function: str, state: Snapshot, arguments: dict[str, Any]) -> Snapshot:
        return self._programs[function, arguments["channels"], arguments["steps"] is not None](state, arguments)
