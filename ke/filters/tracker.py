"""Following one track, a measurement at a time. It needs NumPy and the harness only, so the NumPy export holds a copy."""

import copy
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ke.filters.protocol import Array, coast, complete, transition

State = tuple[Array, Array, Array]  # x, P and memory


class Tracker:
    """Estimates state t from measurement t (`se`), or predicts state t + 1 (`nsp`).

    NaN marks a channel that was not read. A track starts once every channel has been read; until then, x is NaN.
    `x` and `P` are the latest estimate and its covariance. Change them to start or to correct a track.
    An x that is set as a column stays one.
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
    _half: tuple | None  # after the first half of a step: the state before it, and its z or its span of time
    _error: type[ValueError] = ValueError  # for bad input
    _failure: type[ValueError] = ValueError  # for a filter that fails on the data

    def __init__(self) -> None:
        self._factors = np.outer(self._calibration, self._calibration)
        for matrix in (self.F, self.H, self.Q, self.R, self.P0):
            matrix.flags.writeable = False
        self.reset()

    def __setattr__(self, name: str, value: object) -> None:
        if name in {"F", "H", "Q", "R", "P0", "dt"} and hasattr(self, name):
            raise self._error(f"{name} was fitted together with the filter and cannot be changed")
        if name in {"B", "alpha"}:  # filterpy's, which would do nothing here
            raise self._error(f"this filter has no {name}: change x or P after `predict` instead")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict) -> "Tracker":
        """Only x and P are ever changed in place, so copies can share the rest."""
        twin = copy.copy(self)
        twin.x, twin.P = copy.deepcopy((self.x, self.P), memo)
        return twin

    def _advance(self, state: State, z: Array, steps: float | None) -> State:
        """The filter's own step."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the track."""
        self._first = np.full(len(self.H), np.nan)
        self._shape: tuple[int, ...] = (len(self.F),)
        self._show((np.full(len(self.F), np.nan), self.P0, np.zeros(self._memory_size)))

    def run(self, observations: ArrayLike, time: ArrayLike | None = None) -> Array:
        """A whole track, (T, m) -> (T, n), with a time for each row if they are uneven. `x` and `P` do not change."""
        measurements = self._measurements(observations, 2)
        spans = np.full(len(measurements), self.dt)
        if time is not None:
            spans[1:] = self._spans(time, len(measurements))
        return self._run(measurements, spans)

    def step(self, z: ArrayLike | None, dt: float | None = None) -> Array:
        """One measurement, (m,) -> (n,). If the filter fails on it, the track stays as it was.

        `dt` is the time since the last measurement for `se`, and the time to predict ahead for `nsp`.
        """
        z = np.full(len(self.H), np.nan) if z is None else self._measurements(z, 1)
        steps, state = self._steps(dt), self._current()
        if np.isnan(state[0]).any():
            self._start(state, z, self.task == "nsp", steps)
        elif np.isnan(z).all():
            self._show(self._try(self._coast, state, steps))
        else:
            self._show(self._try(self._advance, state, z, steps))
        return self.x.flatten()

    # The filter does both halves of a step in one. So the half that comes first is done as a Kalman filter would, to
    # have an x and P to show, and the second half takes that back and runs the filter.

    def predict(self, dt: float | None = None) -> None:
        """Move x and P ahead in time."""
        if dt is not None and np.array_equal(dt, 0):
            return
        steps, state = self._steps(dt), self._current()
        if self.task == "nsp" and self._half is not None:
            (before, z), self._half = self._half, None  # a measurement that fails is not tried again
            self._show(self._try(self._advance, before, z, steps))
        elif not np.isnan(state[0]).any():
            self._show(self._try(self._coast, state, steps), (state, steps) if self.task == "se" else None)

    def update(self, z: ArrayLike | None) -> None:
        """Correct x and P with a measurement. None is a missing one."""
        if z is None:
            return
        z, state = self._measurements(self._numbers(z, "measurements").ravel(), 1), self._current()
        if np.isnan(z).all():
            return
        if np.isnan(state[0]).any():
            self._start(state, z, False, None)
        elif self.task == "se" and self._half is not None:
            self._show(self._try(self._advance, self._half[0], z, self._half[1]))
        else:
            self._show(self._try(self._correct, state, z), (state, z) if self.task == "nsp" else None)

    def _run(self, measurements: Array, spans: Array) -> Array:
        """`spans` holds the time since the row before."""
        track, estimates = copy.copy(self), np.empty((len(measurements), len(self.F)))
        track.reset()
        for t, dt in enumerate(np.roll(spans, -1) if self.task == "nsp" else spans):
            estimates[t] = track.step(measurements[t], None if dt == self.dt else dt)
        return estimates

    def _try(self, move: Callable[..., State], *arguments: object) -> State:
        try:
            with np.errstate(all="ignore"):
                state = move(*arguments)
        except np.linalg.LinAlgError:
            raise self._failure("fails on the data: a matrix is singular") from None
        if not np.abs(state[0]).max() < 1e100:
            raise self._failure("fails on the data: an estimate is not finite")
        return state

    def _start(self, state: State, z: Array, ahead: bool, steps: float | None) -> None:
        first = np.where(np.isnan(z), self._first, z)
        if not np.isnan(first).any():
            state = self._try(self._from_measurement, state, first)
            self._show(self._try(self._coast, state, steps) if ahead else state)
            first[:] = np.nan
        self._first = first

    def _from_measurement(self, state: State, z: Array) -> State:
        H = self._sensor(z)  # a radar's has orthonormal rows
        return (H.T if self._doppler else np.linalg.pinv(H)) @ z, state[1], state[2]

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
        self.x, self.P = state[0].reshape(self._shape).copy(), state[1] * self._factors
        self._shown_P = self.P.tobytes()

    def _current(self) -> State:
        """With what the caller has done to x and P."""
        x, P, n = self._numbers(self.x, "x"), self._numbers(self.P, "P"), len(self.F)
        if x.size != n or P.shape != (n, n):
            raise self._error(f"x must have shape ({n},) and P ({n}, {n}), not {x.shape} and {P.shape}")
        self._shape, x, (own_x, own_P, memory) = x.shape, x.ravel(), self._state
        if np.isnan(own_x).any() and not np.isnan(x).all():  # the caller starts the track with a part of x
            x[np.isnan(x)] = 0.0
        if P.tobytes() != self._shown_P:
            self._show((x, P / self._factors, memory))
        elif x.tobytes() != own_x.tobytes():
            self._show((x, own_P, memory), self._pushed_back(x - own_x))
        return self._state

    def _pushed_back(self, push: Array) -> tuple | None:
        """The first half from an earlier x, so that the filter too predicts what the caller made of the prediction."""
        if self.task == "nsp" or self._half is None:
            return None
        (x, P, memory), steps = self._half
        try:
            x = x + np.linalg.solve(self.F if steps is None else transition(self.F, steps), push)
        except np.linalg.LinAlgError:
            return None
        return (x, P, memory), steps

    def _steps(self, dt: float | None) -> float | None:
        """None for exactly one step."""
        if dt is None:
            return None
        span = self._numbers(dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt, "dt")
        if span.ndim or not 0 < span < np.inf:
            raise self._error(f"dt must be a number above zero, not {dt}")
        steps = float(span) / self.dt
        if abs(steps - 1) > 1e-6 and not self._kinematic:
            raise self._error(
                f"this filter's F holds for a dt of {self.dt:g} only: give NaN for each missing measurement"
            )
        return steps if self._kinematic and steps != 1 else None

    def _spans(self, time: ArrayLike, count: int) -> Array:
        """The dt from each row to the next. Dates count in seconds."""
        times = self._numbers(time, "time")
        if times.shape != (count,):
            raise self._error(f"expected a time for each measurement, of shape ({count},), not {times.shape}")
        given = np.asarray(time)
        spans = np.diff(given) / np.timedelta64(1, "s") if given.dtype.kind in "Mm" else np.diff(times)
        if not ((spans > 0) & np.isfinite(spans)).all():
            raise self._error("time must rise from each measurement to the next")
        return spans

    def _measurements(self, values: ArrayLike, dimensions: int) -> Array:
        measurements, m = self._numbers(values, "measurements"), len(self.H)
        if measurements.ndim != dimensions or measurements.shape[-1] != m:
            expected = f"(T, {m})" if dimensions == 2 else f"({m},)"
            raise self._error(f"expected measurements of shape {expected}, not {measurements.shape}")
        if np.isinf(measurements).any():
            raise self._error("a measurement is infinite; mark a missing one with NaN")
        return measurements

    def _numbers(self, values: ArrayLike, name: str) -> Array:
        try:
            if isinstance(values, np.ma.MaskedArray):
                values = np.ma.filled(values.astype(np.float64), np.nan)
            return np.array(values, dtype=np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise self._error(f"{name} must be an array of numbers: {error}") from None
