"""Following one track, a reading at a time. It needs NumPy and the harness only, so the NumPy export holds a copy."""

import numpy as np
from numpy.typing import ArrayLike

from ke.language.harness import Array, coast, complete

State = tuple[Array, Array, Array]  # x, P and memory


class Tracker:
    """Estimates state t from reading t (`se`), or predicts state t + 1 (`nsp`).

    NaN marks a channel that was not read. A track starts once every channel has been read; until then, x is NaN.
    `x` and `P` are the latest estimate and its covariance. Change them to start or to correct a track.
    """

    task: str
    F: Array
    H: Array
    Q: Array
    R: Array
    P0: Array
    dt: float  # the time that F and Q cover
    _doppler: bool
    _kinematic: bool  # whether F and Q can follow another dt
    _memory_size: int
    _calibration: Array  # for each component, the true spread of its error over the spread that the filter believes
    _error: type[ValueError] = ValueError

    def __init__(self) -> None:
        self.reset()

    def _advance(self, state: State, z: Array, steps: float | None) -> State:
        """The filter's own step."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the track."""
        self._first = np.full(len(self.H), np.nan)
        self._show((np.full(len(self.F), np.nan), self.P0, np.zeros(self._memory_size)))

    def step(self, z: ArrayLike, dt: float | None = None) -> Array:
        """One reading, (m,) -> (n,). If the filter fails on it, the track stays as it was.

        `dt` is the time since the last reading for `se`, and the time to predict ahead for `nsp`.
        """
        z, steps, state = self._readings(z, 1), self._steps(dt), self._current()
        if np.isnan(state[0]).any():
            state = self._start(state, z)
            self._show(self._coast(state, steps) if self.task == "nsp" and not np.isnan(state[0]).any() else state)
        else:
            self._show(self._coast(state, steps) if np.isnan(z).all() else self._advance(state, z, steps))
        return self.x.copy()

    # The filter does both halves of a step in one. So the half that comes first is done as a Kalman filter would, to
    # have an x and P to show, and the second half takes that back and runs the filter.

    def predict(self, dt: float | None = None) -> None:
        """Move x and P ahead in time."""
        if dt is not None and np.array_equal(dt, 0):
            return
        steps, state = self._steps(dt), self._current()
        if self.task == "nsp" and self._half is not None:
            self._show(self._advance(self._half[0], self._half[1], steps))
        elif not np.isnan(state[0]).any():
            self._show(self._coast(state, steps), (state, steps) if self.task == "se" else None)

    def update(self, z: ArrayLike | None) -> None:
        """Correct x and P with a reading. None is a missing one."""
        if z is None:
            return
        z, state = self._readings(self._numbers(z, "readings").ravel(), 1), self._current()
        if np.isnan(z).all():
            return
        if np.isnan(state[0]).any():
            self._show(self._start(state, z))
        elif self.task == "se" and self._half is not None:
            self._show(self._advance(self._half[0], z, self._half[1]))
        else:
            self._show(self._correct(state, z), (state, z) if self.task == "nsp" else None)

    def _start(self, state: State, z: Array) -> State:
        self._first = np.where(np.isnan(z), self._first, z)
        if np.isnan(self._first).any():
            return state
        return np.linalg.pinv(self._sensor(self._first)) @ self._first, state[1], state[2]

    def _coast(self, state: State, steps: float | None) -> State:
        return *coast(self.F, self.Q, state[0], state[1], steps), state[2]

    def _correct(self, state: State, z: Array) -> State:
        x, P, memory = state
        H = self._sensor(np.where(np.isnan(z), self.H @ x, z))
        z, feigned = complete(H, self.R, x, P, z) if np.isnan(z).any() else (z, np.zeros(P.shape))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + self.R)
        return x + K @ (z - H @ x), P - K @ (H @ P) + feigned, memory

    def _sensor(self, z: Array) -> Array:
        H = self.H.copy()
        if self._doppler:
            H[3, 3:] = z[:3] / np.linalg.norm(z[:3])
        return H

    def _show(self, state: State, half: tuple | None = None) -> None:
        self._state, self._half = state, half
        self.x, self.P = state[0].copy(), state[1] * np.outer(self._calibration, self._calibration)
        self._shown = self.x.tobytes() + self.P.tobytes()

    def _current(self) -> State:
        """With what the caller has done to x and P."""
        x, P, n = self._numbers(self.x, "x"), self._numbers(self.P, "P"), len(self.F)
        if x.size != n or P.shape != (n, n):
            raise self._error(f"x must have shape ({n},) and P ({n}, {n}), not {x.shape} and {P.shape}")
        if x.tobytes() + P.tobytes() != self._shown:
            self._show((x.ravel(), P / np.outer(self._calibration, self._calibration), self._state[2]))
        return self._state

    def _steps(self, dt: float | None) -> float | None:
        """None for exactly one step."""
        if dt is None:
            return None
        span = self._numbers(dt, "dt")
        if span.ndim or not 0 < span < np.inf:
            raise self._error(f"dt must be a number above zero, not {dt}")
        steps = float(span) / self.dt
        if abs(steps - 1) > 1e-6 and not self._kinematic:
            raise self._error(f"this filter's F holds for a dt of {self.dt:g} only: give NaN for each missing reading")
        return steps if self._kinematic and steps != 1 else None

    def _spans(self, time: ArrayLike, count: int) -> Array:
        """The dt from each row to the next. Dates count in seconds."""
        dates = np.asarray(time).dtype.kind in "Mm"
        times = np.asarray(time) if dates else self._numbers(time, "time")
        if times.shape != (count,):
            raise self._error(f"expected a time for each reading, of shape ({count},), not {times.shape}")
        spans = np.diff(times) / np.timedelta64(1, "s") if dates else np.diff(times)
        if not ((spans > 0) & np.isfinite(spans)).all():
            raise self._error("time must rise from each reading to the next")
        return spans

    def _readings(self, values: ArrayLike, dimensions: int) -> Array:
        readings, m = self._numbers(values, "readings"), len(self.H)
        if readings.ndim != dimensions or readings.shape[-1] != m:
            expected = f"(T, {m})" if dimensions == 2 else f"({m},)"
            raise self._error(f"expected readings of shape {expected}, not {readings.shape}")
        if np.isinf(readings).any():
            raise self._error("a reading is infinite; mark a missing one with NaN")
        return readings

    def _numbers(self, values: ArrayLike, name: str) -> Array:
        try:
            return np.array(values, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise self._error(f"{name} must be an array of numbers: {error}") from None
