"""A fitted filter for use in a program: NumPy in, NumPy out."""

from dataclasses import replace

import numpy as np
import torch

from ke.engines.base import Engine, not_finite
from ke.engines.batched import BatchedStep, check
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.tracker import State, Tracker
from ke.filters.tracks import Tracks, from_first_measurement


class _Engines(dict[tuple[bool, bool], tuple[Engine, BatchedStep]]):
    def __reduce__(self) -> tuple:
        """Compiled code cannot be pickled. It is made again when it is needed."""
        return _Engines, ()


class Filter(Tracker):
    """A tracker whose step is the filter's graph. Its source is never executed."""

    _error, _failure = InputError, Refused

    def __init__(self, fitted: Fitted) -> None:
        system = fitted.system
        self.source, self.task, self.dt = fitted.source, fitted.task, system.dt
        self.F, self.H = np.array(system.F), np.array(system.H)
        self.Q, self.R, self.P0 = (matrix.detach().numpy().copy() for matrix in fitted.noise)
        self._doppler, self._kinematic = system.doppler, system.kinematic
        self._calibration = np.array(fitted.calibration or np.ones(system.n))
        self._fitted = fitted
        self._engines = _Engines()
        self._memory_size = self._engine(False, False)[0].step.memory_size
        super().__init__()

    def _run(self, measurements: np.ndarray, spans: np.ndarray) -> np.ndarray:
        timed = any(self._steps(span) for span in (spans.max(initial=self.dt), spans.min(initial=self.dt)))
        estimates = np.full((len(measurements), len(self.F)), np.nan)
        first, measurements = from_first_measurement(measurements)
        if len(measurements):
            track = Tracks.from_arrays([(estimates[first:], measurements, spans[first:])])
            engine, _ = self._engine(timed, track.has_partial_measurements)
            dataset = Dataset(engine.system, self._fitted.task, track, to_the_end=True)
            estimates[first:] = engine.estimate(dataset, self._fitted.noise).numpy()
            if not np.abs(estimates[first:]).max() < 1e100:  # the fused engine only looks where the filter is called
                raise not_finite()
        return estimates

    def _advance(self, state: State, z: np.ndarray, steps: float | None) -> State:
        engine, step = self._engine(steps is not None, bool(np.isnan(z).any()))
        x, P, memory, measurement, span = (
            torch.tensor(np.array(part))[..., None] for part in (*state, z, steps or 1.0)
        )
        (x, P, memory), flags = step((x, P, memory), measurement, span)
        check(engine.step, flags, x)
        return x[..., 0].numpy(), P[..., 0].numpy(), memory[..., 0].numpy()

    def _engine(self, timed: bool, partial: bool) -> tuple[Engine, BatchedStep]:
        """Even time and whole measurements need less work, so each case has its own graph."""
        if (timed, partial) not in self._engines:
            system = replace(self._fitted.system, timed=timed, partial=partial)
            engine = replace(self._fitted, system=system).engine()
            self._engines[timed, partial] = engine, BatchedStep(engine.step, system, self._fitted.noise)
        return self._engines[timed, partial]
