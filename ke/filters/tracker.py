"""Following one track, a row at a time. It only calls the protocol, and needs NumPy alone: the export holds a copy."""

import copy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ke.filters.protocol import Array, Carry

Call = tuple[str, dict[str, Any]]  # a function of the protocol, and some of its arguments


class Frame:
    """The caller's coordinates, which here are the filter's own. Each method takes one row or many."""

    def fault(self, values: Array) -> str | None:
        return None

    def placed(self, values: Array) -> "Frame":
        """The frame of a track that has met these values."""
        return self

    def inward(self, values: Array) -> Array:
        return values

    def outward(self, values: Array) -> Array:
        return values


class Tracker:
    """Estimates state t from measurement t (`se`), or predicts state t + 1 (`nsp`).

    NaN marks a channel that was not measured, and an input that keeps its last value. A track starts once every
    channel and input is known; until then, x is NaN. `x` and `P` are the latest estimate and its covariance. Change
    them to start or to correct a track. An x that is set as a column stays one.
    """

    task: str
    F: Array
    H: Array
    Q: Array
    R: Array
    P0: Array
    dt: float  # the time that F and Q cover
    inputs: tuple[str, ...]  # the names of the components of u
    _kinematic: bool  # whether the motion can follow another dt
    _memory_size: int
    _first_frame = Frame()  # before a track has met any value
    _half: Call | None  # after the first half of a step: the call that the second half completes
    _error: type[ValueError] = ValueError  # for bad input
    _failure: type[ValueError] = ValueError  # for a filter that fails on the data

    def __init__(self) -> None:
        for matrix in (self.F, self.H, self.Q, self.R, self.P0):
            matrix.flags.writeable = False
        self._nothing = np.full(len(self.H), np.nan)
        self.reset()

    def __setattr__(self, name: str, value: object) -> None:
        if name in {"F", "H", "Q", "R", "P0", "dt"} and hasattr(self, name):
            hint = ": for one measurement, use `update(z, R)`" if name == "R" else ""
            raise self._error(f"{name} was fitted together with the filter and cannot be changed{hint}")
        if name in {"B", "alpha"}:  # filterpy's, which would do nothing here
            raise self._error(f"this filter has no {name}: change x or P after `predict` instead")
        super().__setattr__(name, value)

    def __deepcopy__(self, memo: dict) -> "Tracker":
        """Only x and P are ever changed in place, so copies can share the rest."""
        twin = copy.copy(self)
        twin.x, twin.P = copy.deepcopy((self.x, self.P), memo)
        return twin

    def _call(self, function: str, arguments: dict[str, Any]) -> Carry:
        """A function of the protocol, on those of the arguments that it takes. Raises `_failure`."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget the track."""
        self._first, self._u, self._frame = self._nothing, np.full(len(self.inputs), np.nan), self._first_frame
        self._shape: tuple[int, ...] = (len(self.F),)
        self._show((np.zeros(len(self.F)), self.P0, np.zeros(self._memory_size)))
        self.x[:] = self._shown[0][:] = self._carry[0][:] = np.nan

    def run(self, observations: ArrayLike, time: ArrayLike | None = None, inputs: ArrayLike | None = None) -> Array:
        """An entire track, (T, m) -> (T, n), with each row's time if it is uneven, and its inputs (T, k), if any.

        `x` and `P` do not change.
        """
        return self._run(*self._track(observations, time, inputs))

    def _track(
        self, observations: ArrayLike, time: ArrayLike | None, inputs: ArrayLike | None
    ) -> tuple[Array, Array, Array]:
        """The measurements, the time since the row before, and the inputs."""
        measurements = self._rows(observations, "measurements", len(self.H))
        if fault := self._frame.fault(measurements):
            raise self._error(fault)
        u = np.zeros((len(measurements), 0)) if self._lacks(inputs, "inputs") else self._numbers(inputs, "inputs")
        u = self._rows(u[:, None] if u.ndim == 1 and len(self.inputs) == 1 else u, "inputs", len(self.inputs))
        if len(u) != len(measurements):
            raise self._error(f"expected inputs for each of {len(measurements)} measurements, not for {len(u)}")
        spans = np.full(len(measurements), self.dt)
        if time is not None:
            spans[1:] = self._spans(time, len(measurements))
        return measurements, spans, u

    def step(self, z: ArrayLike | None, dt: float | None = None, u: ArrayLike | None = None) -> Array:
        """One row, (m,) -> (n,). If the filter fails on it, the track stays as it was.

        `dt` is the time since the last row for `se`, and the time to predict ahead for `nsp`.
        """
        z = self._nothing if z is None else self._vector(z, "measurements", len(self.H))
        u = self._u if self._lacks(u, "u") else self._inputs(u)
        (carry, _), row = self._current(), self._row(z, u) | {"steps": self._steps(dt)}
        if np.isnan(carry[0]).any():
            self._start("start", carry, row)
        else:
            self._advance("step", _named(carry) | row)
        self._u = u
        return self.x.flatten()

    # The filter does both halves of a step in one. So the half that comes first is only done to have an x and P to
    # show, and the second half goes back to before it and runs the filter.

    def predict(self, dt: Any = None, u: ArrayLike | None = None) -> None:
        """Move x and P ahead in time. As in filterpy, a vector in the first place is `u`."""
        if u is None and self._numbers(dt, "dt").ndim:
            dt, u = None, dt
        control = self._u if u is None else self._inputs(u)
        if dt is None or not np.array_equal(dt, 0):
            steps, (carry, half) = self._steps(dt), self._current()
            if self.task == "nsp" and half is not None:
                self._half = None  # a measurement that fails is not tried again
                self._advance(half[0], half[1] | {"control": control, "steps": steps})
            elif not np.isnan(carry[0]).any():
                first_half = _named(carry) | {"steps": steps} | ({} if u is None else {"control": control})
                self._advance("step", self._row(self._nothing, control) | first_half)
                self._half = ("step", first_half) if self.task == "se" else None
        self._u = control

    def update(self, z: ArrayLike | None, R: ArrayLike | None = None, u: ArrayLike | None = None) -> None:
        """Correct x and P with a measurement. None is a missing one. `R` stands in for the fitted one, this once."""
        z = self._nothing if z is None else self._vector(self._numbers(z, "z").ravel(), "measurements", len(self.H))
        u = self._u if u is None else self._inputs(u)
        (carry, half), row = self._current(), self._row(z, u, R)
        if np.isnan(carry[0]).any():
            self._start("begin", carry, row)
        elif self.task == "se" and half is not None:
            self._advance("step", row | half[1])
            self._half = None if row["seen"].any() else half
        elif row["seen"].any():
            self._advance("correct", _named(carry) | row)
            self._half = ("step", _named(carry) | row) if self.task == "nsp" else None
        self._u = u

    def _run(self, measurements: Array, spans: Array, inputs: Array) -> Array:
        """`spans` holds the time since the row before."""
        track, estimates = copy.copy(self), np.empty((len(measurements), len(self.F)))
        track.reset()
        for t, dt in enumerate(np.roll(spans, -1) if self.task == "nsp" else spans):
            estimates[t] = track.step(measurements[t], None if dt == self.dt else dt, inputs[t])
        return estimates

    def _row(self, z: Array, u: Array, R: ArrayLike | None = None) -> dict[str, Any]:
        z = self._inward(z)
        return {"z": z, "seen": ~np.isnan(z), "u": u, "control": u, "R": self.R if R is None else self._covariance(R)}

    def _inward(self, values: Array) -> Array:
        if fault := self._frame.fault(values):
            raise self._error(fault)
        self._frame = self._frame.placed(values)
        return self._frame.inward(values)

    def _start(self, function: str, carry: Carry, row: dict[str, Any]) -> None:
        first = np.where(row["seen"], row["z"], self._first)
        if not (np.isnan(first).any() or np.isnan(row["u"]).any()):
            arguments, first = row | {"z": first, "P0": carry[1], "C": self._numbers(self.P, "P")}, self._nothing
            self._advance(function, arguments)
            self._half = ("start", arguments) if (function, self.task) == ("begin", "nsp") else None
        self._first = first

    def _advance(self, function: str, arguments: dict[str, Any]) -> None:
        try:
            self._show(self._call(function, arguments))
        except self._failure:
            if unknown := np.flatnonzero(np.isnan(arguments["u"] + arguments["control"])).tolist():
                raise self._error(f"the input {self.inputs[unknown[0]]} has no value yet: give `u`") from None
            raise

    def _show(self, carry: Carry) -> None:
        x, P, _ = self._call("given_out", _named(carry))
        x = self._frame.outward(x)
        self._carry, self._shown, self._half = carry, (x.copy(), P), None
        self.x, self.P = x.reshape(self._shape).copy(), P.copy()

    def _current(self) -> tuple[Carry, Call | None]:
        """The carry and the pending half, with what the caller has done to x and P."""
        x, P, n = self._numbers(self.x, "x"), self._numbers(self.P, "P"), len(self.F)
        if x.size != n or P.shape != (n, n):
            raise self._error(f"x must have shape ({n},) and P ({n}, {n}), not {x.shape} and {P.shape}")
        self._shape, x, carry, half = x.shape, x.ravel(), self._carry, self._half
        if np.isnan(carry[0]).any() and not np.isnan(x).all():  # the caller starts the track with a part of x
            x[np.isnan(x)] = 0.0
        if P.tobytes() != self._shown[1].tobytes():
            return self._call("taken_in", _named(carry) | {"x": self._inward(x), "C": P}), None
        if x.tobytes() != self._shown[0].tobytes():
            x = self._inward(x)
            return (x, *carry[1:]), self._pushed_back(x - self._frame.inward(self._shown[0]))
        return carry, half

    def _pushed_back(self, push: Array) -> Call | None:
        """The pending prediction from an x that leads to the caller's, so that the filter's own prediction does too."""
        if self.task == "nsp" or self._half is None:
            return None
        try:
            earlier = self._call("pushed_back", {"control": self._u, "push": push} | self._half[1])
        except self._failure:
            return None
        return "step", self._half[1] | _named(earlier)

    # ---- Checking the arguments ----

    def _steps(self, dt: float | None) -> float | None:
        """None for exactly one step."""
        if dt is None:
            return None
        span = self._numbers(dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt, "dt")
        if span.ndim or not 0 < span < np.inf:
            raise self._error(f"dt must be a number above zero, not {dt}")
        steps = float(span) / self.dt
        if abs(steps - 1) > 1e-6 and not self._kinematic:
            raise self._error(f"this filter's F holds for a dt of {self.dt:g} only: give NaN for each missing row")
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

    def _lacks(self, inputs: ArrayLike | None, name: str) -> bool:
        if inputs is None and self.inputs:
            raise self._error(
                f"this filter needs `{name}`: [{', '.join(self.inputs)}]. NaN keeps an input's last value"
            )
        return inputs is None

    def _inputs(self, u: Any) -> Array:
        u = self._vector(self._numbers(u, "inputs").ravel(), "inputs", len(self.inputs))
        return np.where(np.isnan(u), self._u, u)

    def _covariance(self, R: ArrayLike) -> Array:
        R, m = self._numbers(R, "R"), len(self.H)
        R = R.item() * np.eye(m) if R.size == 1 else R
        if R.shape != (m, m) or not np.isfinite(R).all() or not np.allclose(R, R.T) or (R.diagonal() < 0).any():
            raise self._error(f"R must be a variance, or a covariance matrix of shape ({m}, {m})")
        return R

    def _vector(self, values: ArrayLike, name: str, size: int) -> Array:
        return self._checked(self._numbers(values, name), name, 1, size, f"({size},)")

    def _rows(self, values: ArrayLike, name: str, size: int) -> Array:
        return self._checked(self._numbers(values, name), name, 2, size, f"(T, {size})")

    def _checked(self, values: Array, name: str, dimensions: int, size: int, shape: str) -> Array:
        if values.ndim != dimensions or values.shape[-1] != size:
            cause = f"expected {name} of shape {shape}, not {values.shape}"
            raise self._error(cause if size else "this filter was fitted without inputs, so it takes none")
        if np.isinf(values).any():
            raise self._error(f"one of the {name} is infinite; mark a missing one with NaN")
        return values

    def _numbers(self, values: ArrayLike | None, name: str) -> Array:
        try:
            if isinstance(values, np.ma.MaskedArray):
                values = np.ma.filled(values.astype(np.float64), np.nan)
            return np.array(values, dtype=np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise self._error(f"{name} must be an array of numbers: {error}") from None


def _named(carry: Carry) -> dict[str, Any]:
    return {"x": carry[0], "P": carry[1], "memory": carry[2]}
