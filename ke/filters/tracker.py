"""Following one track, a row at a time. It only calls the protocol, and needs NumPy alone: the export holds a copy."""

import copy
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ke.filters.protocol import Array

# Arrays that never change, by index: the protocol's carry of x, P and memory, and then x and P as they are given out.
Snapshot = Any
Call = tuple[str, Snapshot, dict[str, Any]]  # a function of the protocol, its carry, and some of its other arguments
NO_ROW = {"channels": "all", "steps": None}  # every call says which channels it has, and how long a time it covers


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


class Track:
    """All that changes from row to row."""

    def __init__(self, state: Snapshot, first: Array, u: Array, frame: Frame) -> None:
        self.state, self.started, self.shape = state, False, state[0].shape
        self.first, self.u, self.frame = first, u, frame  # `first` gathers the channels until the track starts
        self.half: Call | None = None  # after the first half of a step: the call that the second half completes
        self.held: dict[str, Any] = {}  # x and P, once the caller has read or set them
        self.marks: dict[str, tuple] = {}  # the shape and bytes of each, if it has only been read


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
    _error: type[ValueError] = ValueError  # for bad input
    _failure: type[ValueError] = ValueError  # for a filter that fails on the data

    def __init__(self) -> None:
        for matrix in (self.F, self.H, self.Q, self.R, self.P0):
            matrix.flags.writeable = False
        self._nothing = np.full(len(self.H), np.nan)
        self._seen = {"all": np.ones(len(self.H)), "none": np.zeros(len(self.H))}
        self.reset()

    def __setattr__(self, name: str, value: object) -> None:
        if name in {"F", "H", "Q", "R", "P0", "dt"} and hasattr(self, name):
            hint = ": for one measurement, use `update(z, R)`" if name == "R" else ""
            raise self._error(f"{name} was fitted together with the filter and cannot be changed{hint}")
        if name in {"B", "alpha"}:  # filterpy's, which would do nothing here
            raise self._error(f"this filter has no {name}: change x or P after `predict` instead")
        super().__setattr__(name, value)

    def __copy__(self) -> "Tracker":
        twin, track = object.__new__(type(self)), copy.copy(self._now)
        track.held, track.marks = dict(track.held), dict(track.marks)
        vars(twin).update(vars(self), _now=track)
        return twin

    def __deepcopy__(self, memo: dict) -> "Tracker":
        """Only x and P are ever changed in place, so copies can share the rest."""
        twin = copy.copy(self)
        twin._now.held = copy.deepcopy(self._now.held, memo)
        return twin

    def _call(self, function: str, state: Snapshot, arguments: dict[str, Any]) -> Snapshot:
        """A function of the protocol, on those of the arguments that it takes, and `given_out` after it.

        The P that is given out may be None, and is then asked for when it is read. Raises `_failure`.
        """
        raise NotImplementedError

    # x and P are made when they are read, so a caller pays for neither unless it wants it.

    @property
    def x(self) -> Any:
        now = self._now
        return now.held["x"] if "x" in now.held else self._hand_out("x", self._given_x().reshape(now.shape))

    @x.setter
    def x(self, value: ArrayLike) -> None:
        self._take("x", value)

    @property
    def P(self) -> Any:
        return self._now.held["P"] if "P" in self._now.held else self._hand_out("P", self._given_P())

    @P.setter
    def P(self, value: ArrayLike) -> None:
        self._take("P", value)

    def reset(self) -> None:
        """Forget the track."""
        x, memory = np.full(len(self.F), np.nan), np.zeros(self._memory_size)
        P = self._call("given_out", (np.zeros(len(x)), self.P0, memory), NO_ROW)[1]
        self._now = Track(
            (x, self.P0, memory, x, P), self._nothing, np.full(len(self.inputs), np.nan), self._first_frame
        )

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
        if fault := self._first_frame.fault(measurements):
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
        now = self._now
        z = self._nothing if z is None else self._vector(self._numbers(z, "measurements"), "measurements", len(self.H))
        u = now.u if self._lacks(u, "u") else self._inputs(u)
        state, started, _ = self._current()
        row = self._row(z, u, None if dt is None else self._steps(dt))
        if started:
            self._advance("step", state, row)
        else:
            self._start("start", state, row)
        now.u = u
        return self.x.flatten() if now.held else self._given_x().copy()

    # The filter does both halves of a step in one. So the half that comes first is only done to have an x and P to
    # show, and the second half goes back to before it and runs the filter.

    def predict(self, dt: Any = None, u: ArrayLike | None = None) -> None:
        """Move x and P ahead in time. As in filterpy, a vector in the first place is `u`."""
        now, plain = self._now, dt is None or isinstance(dt, (float, int))
        if u is None and not plain and self._numbers(dt, "dt").ndim:
            dt, u = None, dt
        control = now.u if u is None else self._inputs(u)
        if not (dt == 0 if plain else np.array_equal(dt, 0)):
            steps = None if dt is None else self._steps(dt)
            state, started, half = self._current()
            if self.task == "nsp" and half is not None:
                now.half = None  # a measurement that fails is not tried again
                self._advance(half[0], half[1], half[2] | {"control": control, "steps": steps})
            elif started:
                self._advance("step", state, self._row(self._nothing, control, steps))
                if self.task == "se":
                    now.half = "step", state, {"steps": steps} if u is None else {"steps": steps, "control": control}
        now.u = control

    def update(self, z: ArrayLike | None, R: ArrayLike | None = None, u: ArrayLike | None = None) -> None:
        """Correct x and P with a measurement. None is a missing one. `R` stands in for the fitted one, this once."""
        now = self._now
        z = self._nothing if z is None else self._vector(self._numbers(z, "z").ravel(), "measurements", len(self.H))
        u = now.u if u is None else self._inputs(u)
        state, started, half = self._current()
        row = self._row(z, u, None, R)
        if not started:
            self._start("begin", state, row)
        elif self.task == "se" and half is not None:
            self._advance("step", half[1], row | half[2])
            now.half = half if row["channels"] == "none" else None
        elif row["channels"] != "none":
            self._advance("correct", state, row)
            now.half = ("step", state, row) if self.task == "nsp" else None
        now.u = u

    def _run(self, measurements: Array, spans: Array, inputs: Array) -> Array:
        """`spans` holds the time since the row before."""
        track, estimates = copy.copy(self), np.empty((len(measurements), len(self.F)))
        track.reset()
        for t, dt in enumerate(np.roll(spans, -1) if self.task == "nsp" else spans):
            estimates[t] = track.step(measurements[t], None if dt == self.dt else dt, inputs[t])
        return estimates

    def _row(self, z: Array, u: Array, steps: Any, R: ArrayLike | None = None) -> dict[str, Any]:
        channels = "none"
        if z is not self._nothing:
            z = z if type(self._first_frame) is Frame else self._inward(z)
            numbers = z.tolist()
            channels = "all" if not math.isnan(sum(numbers)) else "none" if all(map(math.isnan, numbers)) else "any"
        seen = (z == z).astype(float) if channels == "any" else self._seen[channels]
        R = self.R if R is None else self._covariance(R)
        return {"z": z, "channels": channels, "seen": seen, "u": u, "control": u, "steps": steps, "R": R}

    def _inward(self, values: Array) -> Array:
        now = self._now
        if fault := now.frame.fault(values):
            raise self._error(fault)
        now.frame = now.frame.placed(values)
        return now.frame.inward(values)

    def _start(self, function: str, state: Snapshot, row: dict[str, Any]) -> None:
        now = self._now
        first = np.where(row["seen"], row["z"], now.first)
        if not (_has_nan(first) or _has_nan(row["u"])):
            arguments = row | {"z": first, "channels": "all", "P0": state[1], "C": self._numbers(self.P, "P")}
            self._advance(function, state, arguments)
            now.half = ("start", state, arguments) if (function, self.task) == ("begin", "nsp") else None
            first = self._nothing
        now.first = first

    def _advance(self, function: str, state: Snapshot, arguments: dict[str, Any]) -> None:
        now = self._now
        try:
            now.state = self._call(function, state, arguments)
        except self._failure:
            if unknown := np.flatnonzero(np.isnan(arguments["u"] + arguments["control"])).tolist():
                raise self._error(f"the input {self.inputs[unknown[0]]} has no value yet: give `u`") from None
            raise
        now.started, now.half = True, None
        if now.held:
            now.held, now.marks = {}, {}

    # ---- x and P in the caller's hands ----

    def _given_x(self) -> Array:
        return self._now.frame.outward(self._now.state[3])

    def _given_P(self) -> Array:
        P = self._now.state[4]
        return self._call("given_out", self._now.state, NO_ROW)[1] if P is None else P

    def _hand_out(self, name: str, values: Array) -> Array:
        values = self._now.held[name] = values.copy()
        self._now.marks[name] = values.shape, values.tobytes()
        return values

    def _take(self, name: str, value: ArrayLike) -> None:
        self._now.held[name] = value
        self._now.marks.pop(name, None)

    def _current(self) -> tuple[Snapshot, bool, Call | None]:
        """The state, whether the track has started, and the pending half, with what the caller has done to x and P."""
        now = self._now
        for name, values in now.held.items():
            if name not in now.marks or now.marks[name] != (values.shape, values.tobytes()):
                return self._changed()
        return now.state, now.started, now.half

    def _changed(self) -> tuple[Snapshot, bool, Call | None]:
        now, x, P, n = self._now, self._numbers(self.x, "x"), self._numbers(self.P, "P"), len(self.F)
        if x.size != n or P.shape != (n, n):
            raise self._error(f"x must have shape ({n},) and P ({n}, {n}), not {x.shape} and {P.shape}")
        now.shape, x, state, shown = x.shape, x.ravel(), now.state, self._given_x()
        if not now.started and not np.isnan(x).all():  # the caller starts the track with a part of x
            x[np.isnan(x)] = 0.0
        if P.tobytes() != self._given_P().tobytes():
            x, state = self._inward(x), self._call("taken_in", (np.zeros(n), state[1], state[2]), NO_ROW | {"C": P})
            return (x, state[1], state[2]), not _has_nan(x), None
        if x.tobytes() != shown.tobytes():
            x = self._inward(x)
            return (x, state[1], state[2]), not _has_nan(x), self._pushed_back(x - now.frame.inward(shown))
        return state, now.started, now.half

    def _pushed_back(self, push: Array) -> Call | None:
        """The pending prediction from an x that leads to the caller's, so that the filter's own prediction does too."""
        if self.task == "nsp" or self._now.half is None:
            return None
        _, state, arguments = self._now.half
        try:
            earlier = self._call("pushed_back", state, NO_ROW | {"control": self._now.u, "push": push} | arguments)
        except self._failure:
            return None
        return "step", earlier, arguments

    # ---- Checking the arguments ----

    def _steps(self, dt: Any) -> np.float64 | None:
        """None for exactly one step."""
        span = dt
        if not isinstance(dt, float):
            number = self._numbers(dt / np.timedelta64(1, "s") if isinstance(dt, np.timedelta64) else dt, "dt")
            span = math.nan if number.ndim else float(number)
        if not 0 < span < math.inf:
            raise self._error(f"dt must be a number above zero, not {dt}")
        steps = float(span) / self.dt
        if abs(steps - 1) > 1e-6 and not self._kinematic:
            raise self._error(f"this filter's F holds for a dt of {self.dt:g} only: give NaN for each missing row")
        return np.float64(steps) if self._kinematic and steps != 1 else None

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
        return np.where(np.isnan(u), self._now.u, u) if _has_nan(u) else u

    def _covariance(self, R: ArrayLike) -> Array:
        R, m = self._numbers(R, "R"), len(self.H)
        R = R.item() * np.eye(m) if R.size == 1 else R
        rows = R.tolist()
        if not (
            R.shape == (m, m)
            and all(row[i] >= 0 and all(map(math.isfinite, row)) for i, row in enumerate(rows))
            and (rows == R.T.tolist() or np.allclose(R, R.T))
        ):
            raise self._error(f"R must be a variance, or a covariance matrix of shape ({m}, {m})")
        return R

    def _vector(self, values: Array, name: str, size: int) -> Array:
        if values.shape == (size,):
            numbers = values.tolist()  # NumPy is slow on so few
            if math.isfinite(sum(numbers)) or math.inf not in map(abs, numbers):
                return values
        return self._checked(values, name, 1, size, f"({size},)")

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
            return np.array(values, np.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise self._error(f"{name} must be an array of numbers: {error}") from None


def _has_nan(vector: Array) -> bool:
    return any(map(math.isnan, vector.tolist()))
