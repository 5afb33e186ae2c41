"""A fitted filter for use in a program: NumPy in, NumPy out."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from ke.data.tracks import Tracks
from ke.engines.batched import BatchedStep, State, check
from ke.errors import InputError
from ke.filtering.fitted import Fitted
from ke.filtering.trial import Trial


class Filter:
    """Estimates state t from reading t (`se`), or predicts state t + 1 (`nsp`).

    A reading with a NaN is missing. A track starts at its first reading; before that, the estimates are NaN.
    """

    def __init__(self, fitted: Fitted) -> None:
        self.source, self.task = fitted.source, fitted.task
        self._fitted = fitted
        self._engine = fitted.engine()
        self._step = BatchedStep(self._engine.step, fitted.system, fitted.noise)
        self._state: State | None = None

    def run(self, observations: ArrayLike) -> np.ndarray:
        """A whole track, (T, m) -> (T, n). The track that `step` follows is left as it is."""
        system, readings = self._fitted.system, self._readings(observations, 2)
        estimates = np.full((len(readings), system.n), np.nan)
        seen = (~readings.isnan().any(-1)).nonzero()
        if len(seen):
            # A row is added because scoring does not use a track's last reading in `nsp`.
            readings = torch.cat([readings[int(seen[0]) :], readings.new_full((1, system.m), torch.nan)])
            track = Tracks(
                readings.new_full((len(readings), system.n), torch.nan), readings, torch.tensor([len(readings)])
            )
            estimates[int(seen[0]) :] = self._engine.estimate(Trial(system, self.task, track), self._fitted.noise)[
                :-1
            ].numpy()
        return estimates

    def step(self, z: ArrayLike) -> np.ndarray:
        """One reading, (m,) -> (n,). If the filter fails on it, the track stays as it was."""
        reading = self._readings(z, 1)[None]
        if reading.isnan().any():
            if self._state is None:
                return np.full(self._fitted.system.n, np.nan)
            self._state = self._step.coast(self._state)
        elif self._state is None:
            self._state = self._step.start(self._fitted.system.first_state(reading), self.task)
        else:
            state, flags = self._step(self._state, reading.T)
            check(self._engine.step, flags, state[0])
            self._state = state
        return self._state[0][:, 0].numpy().copy()

    def reset(self) -> None:
        """Forget the track that `step` follows."""
        self._state = None

    def _readings(self, values: ArrayLike, dimensions: int) -> torch.Tensor:
        try:
            readings, m = np.array(values, dtype=np.float64), self._fitted.system.m
        except (TypeError, ValueError) as error:
            raise InputError(f"readings must be an array of numbers: {error}") from None
        if readings.ndim != dimensions or readings.shape[-1] != m:
            expected = f"(T, {m})" if dimensions == 2 else f"({m},)"
            raise InputError(f"expected readings of shape {expected}, not {readings.shape}")
        if np.isinf(readings).any():
            raise InputError("a reading is infinite; mark a missing one with NaN")
        return torch.from_numpy(readings)
