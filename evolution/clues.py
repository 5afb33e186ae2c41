"""What plain regression on the training split says about the sensor and the inputs, for proposers to build on."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from ke.data.logs.regression import robust_fit, spread
from ke.filters.dataset import Dataset

_FEWEST = 30  # rows for a regression
_WORTH = 0.05  # the share of the remaining variance that a term must explain
_VARIES = 0.15  # the least deviation in the logarithm of a variance that an input must explain
_MOST_INPUTS = 3  # in one sum


class Error(NamedTuple):
    """A channel reads too much by `gain` times an input, or times one."""

    channel: int
    input: int | None
    gain: float


class Correction(NamedTuple):
    """The model's motion is truer with these inputs scaled by that value, or with it added."""

    inputs: tuple[int, ...]
    scales: bool
    value: float


class Scaling(NamedTuple):
    """Q or R goes as (0.01 + (u / size)²) ** power or, about a centre, as exp(power · tanh((u - centre) / size))."""

    matrix: Literal["Q", "R"]
    input: int
    power: float
    size: float
    centre: float | None


class Drive(NamedTuple):
    """A sum of inputs gives the velocity, or its change in a step, in some direction.

    That is an axis by its number, `ahead` or `sideways` of the velocity, or the `heading`, which is
    `sign` times the input `angle`, in radians, plus `phase`.
    """

    gives: Literal["velocity", "acceleration"]
    direction: int | str
    gains: tuple[tuple[int | None, float], ...]  # by input, where None is a constant
    explained: float  # the share of the variance
    deviation: float  # of what is left, on one axis
    angle: int = 0
    sign: float = 1.0
    phase: float = 0.0


@dataclass(frozen=True)
class Clues:
    errors: tuple[Error, ...] = ()
    delay: float = 0.0  # of the measurements, in time
    polar: tuple[float, ...] = ()  # the deviations in range and in each angle, if that describes the errors better
    scalings: tuple[Scaling, ...] = ()
    drives: tuple[Drive, ...] = ()
    moving: tuple[int, ...] = ()  # the inputs that the model's motion depends on
    corrections: tuple[Correction, ...] = ()


def clues_in(dataset: Dataset) -> Clues:
    with np.errstate(all="ignore"):
        table = _Table(dataset)
        errors, delay, residuals = table.sensor()
        drives, moving = table.drives(), table.moving()
        scalings = table.scalings("R", residuals) + table.scalings("Q", table.kicks())
        return Clues(errors, delay, table.polar(residuals), scalings, drives, moving, table.corrections(moving))


class _Table:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.system, tracks = dataset, dataset.system, dataset.tracks
        self.x, self.u = tracks.states.cpu().numpy(), dataset.inputs.cpu().numpy()
        self.time, track = tracks.time_of_row.numpy(), tracks.track_of_row.numpy()
        self.blocks = track if track[-1] >= 10 else np.arange(len(track)) * 10 // len(track)
        self.varied = np.flatnonzero(np.ptp(self.u, axis=0) > 0).tolist()
        self.periods = self.system.input_periods or (0.0,) * self.system.k
        self.linear = [i for i in self.varied if not self.periods[i]]
        self.position, self.velocity, *_ = [*map(list, self.system.derivatives()), []]
        self.F = np.array(self.system.F)

    def _explained(self, target: np.ndarray, features: dict, blocks: np.ndarray, most: int) -> tuple[dict, np.ndarray]:
        """Adds the feature that explains most, while one is worth it and sure. Gives their gains and the residuals."""
        known = np.isfinite(target) & np.isfinite(sum(features.values(), 0 * target))
        gains: dict = {}
        residuals = np.where(known, target, np.nan)
        while known.sum() >= _FEWEST and len(gains) < min(most, len(features)) and residuals[known].any():
            trials = [[*gains, name] for name in features if name not in gains]
            designs = (np.column_stack([features[name][known] for name in names]) for names in trials)
            fits = [robust_fit(design, target[known], blocks[known]) for design in designs]
            sizes = [_size(fit.residuals) if fit.sure[-1] else np.inf for fit in fits]
            best = int(np.argmin(sizes))
            if not sizes[best] ** 2 < (1 - _WORTH) * _size(residuals[known]) ** 2:
                break
            gains, residuals[known] = (
                dict(zip(trials[best], fits[best].values.tolist(), strict=True)),
                fits[best].residuals,
            )
        return gains, residuals

    def sensor(self) -> tuple[tuple[Error, ...], float, np.ndarray]:
        """The terms of the errors, the delay, and the errors without them."""
        found, delays, residuals = [], [], []
        speeds = self.x[:, self.velocity] @ np.array(self.system.H)[:, self.position].T if self.velocity else None
        for channel, errors in enumerate(self.dataset.measurement_errors.cpu().numpy().T):
            features: dict = {None: np.ones(len(errors))} | {i: self.u[:, i] for i in self.linear}
            if speeds is not None and np.nan_to_num(speeds[:, channel]).any():
                features["delay"] = -speeds[:, channel]
            gains, rest = self._explained(errors, features, self.blocks, _MOST_INPUTS)
            delays += [gains.pop("delay", 0.0)] if "delay" in features else []
            found += [Error(channel, name, gain) for name, gain in gains.items()]
            residuals.append(rest)
        return tuple(found), float(np.mean(delays or 0)), np.column_stack(residuals)

    def polar(self, errors: np.ndarray) -> tuple[float, ...]:
        H, count = np.array(self.system.H), len(self.position)
        rows = [row for i in self.position for row in range(len(H)) if np.flatnonzero(H[row]).tolist() == [i]]
        if self.system.floating or len(rows) != count or count not in (2, 3):
            return ()
        known = np.isfinite(errors[:, rows].sum(1) + self.x[:, self.position].sum(1))
        known &= self.x[:, self.position[:2]].any(1)
        if known.sum() < _FEWEST:
            return ()
        p, e = (np.pad(part[known], ((0, 0), (0, 3 - count))) for part in (self.x[:, self.position], errors[:, rows]))
        distance, along, side = np.linalg.norm(p, axis=1), _unit(p), _unit(_sideways(p))
        parts = [(e * along).sum(1), *((e * axis).sum(1) / distance for axis in (side, np.cross(along, side)))]
        deviations, plain = spread(np.column_stack(parts[:count]), 0.0), spread(e[:, :count], 0.0)
        reach = np.column_stack([np.ones(len(e)), *[distance] * (count - 1)])
        fits = (
            _surprise(np.column_stack(parts[:count]) * reach, deviations * reach) < _surprise(e[:, :count], plain) - 0.1
        )
        return tuple(deviations.tolist()) if fits else ()

    def _travel(self) -> tuple[np.ndarray, np.ndarray]:
        """The velocity over the step that each row's inputs drive, and over the one before."""
        spans = self.dataset.since.cpu().numpy()[:, None] * self.F[self.position, self.velocity]
        now = np.diff(self.x[:, self.position], axis=0, prepend=np.nan) / spans
        now[self.time == 0] = np.nan
        before = np.roll(now, 1, 0)
        return np.roll(now, -self.dataset.ahead, 0), np.roll(before, -self.dataset.ahead, 0)

    def kicks(self) -> np.ndarray:
        """What the motion does not explain of the position."""
        states, spans = self.dataset.tracks.states, self.dataset.since[1:] if self.system.timed else None
        moved = self.system.moved(states[:-1].nan_to_num(), spans, self.dataset.inputs[1:]).cpu().numpy()
        kicks = np.vstack([np.nan * self.x[:1], self.x[1:] - moved + 0 * self.x[:-1]])[
            :, self.velocity or self.position
        ]
        return np.roll(np.where(self.time[:, None] > 0, kicks, np.nan), -self.dataset.ahead, 0)

    def scalings(self, matrix: Literal["Q", "R"], noise: np.ndarray) -> tuple[Scaling, ...]:
        """From the logarithm of the noise's square. Of the two forms, each input gets the one that fits better."""
        scaled = noise / (spread(np.nan_to_num(noise[np.isfinite(noise).any(1)]), 0.0) + 1e-100)
        squares = np.where(np.isfinite(scaled).any(1), np.nansum(scaled**2, axis=1), np.nan)
        known = np.isfinite(squares)
        if known.sum() < _FEWEST or not squares[known].any():
            return ()
        target = np.log(squares[known] + 0.01 * np.median(squares[known]) + 1e-100)
        forms: dict[tuple[int, float, float | None], np.ndarray] = {}
        for i in (i for i in self.linear if np.ptp(self.u[known, i])):
            u = self.u[known, i]
            size, centre, width = float(np.median(np.abs(u)) or np.abs(u).mean()), float(u.mean()), float(2 * u.std())
            forms[i, size, None] = np.log(0.01 + (u / size) ** 2)
            forms[i, width, centre] = np.tanh((u - centre) / width)
        # Each input must add to those before it. One that goes with another may only show beside that.
        chosen: list[tuple] = []
        powers: list[float] = []
        while len(chosen) < _MOST_INPUTS:
            options = []
            for form in (form for form in forms if form[0] not in [other[0] for other in chosen]):
                design = np.column_stack([np.ones(len(target)), *(forms[each] for each in [*chosen, form])])
                fit = robust_fit(design, target, self.blocks[known])
                if fit.sure[-1] and abs(fit.values[-1]) * forms[form].std() > _VARIES:
                    options.append((fit.residuals.std() * (1 if form[2] is None else 1.002), form, fit.values[1:]))
            if not options:
                break
            _, form, values = min(options, key=lambda option: option[0])
            chosen, powers = [*chosen, form], values.tolist()
        return tuple(Scaling(matrix, i, power, *rest) for (i, *rest), power in zip(chosen, powers, strict=True))

    def moving(self) -> tuple[int, ...]:
        if not self.system.defines("motion"):
            return ()
        x, u = self.dataset.tracks.states.nan_to_num(0.5), self.dataset.inputs
        changes = (
            self.system.moved(x, None, u + unit) - self.system.moved(x, None, u)
            for unit in u.new_ones(self.system.k).diag()
        )
        return tuple(i for i, change in enumerate(changes) if change.nan_to_num().any())

    def corrections(self, moving: tuple[int, ...]) -> tuple[Correction, ...]:
        """From each step's error, which needs the truth of all that moves the position."""
        states, dataset = self.dataset.tracks.states, self.dataset
        u, spans = dataset.inputs.roll(dataset.ahead, 0)[1:], dataset.since[1:] if self.system.timed else None

        def moved(inputs: Tensor) -> np.ndarray:
            return self.system.moved(states[:-1], spans, inputs).cpu().numpy()[:, self.position]

        if not moving:
            return ()
        linear, usual, features = tuple(i for i in moving if not self.periods[i]), moved(u), {}
        for inputs, scales in [(linear, True), *(((i,), True) for i in linear), *(((i,), False) for i in moving)]:
            changed = u.clone()
            changed[:, inputs] += 1e-4 * (u[:, inputs] if scales else 1)
            features[inputs, scales] = (moved(changed) - usual).ravel() / 1e-4
        errors = np.where(self.time[1:, None] > 0, self.x[1:, self.position] - usual, np.nan)
        gains, _ = self._explained(errors.ravel(), features, self.blocks[1:].repeat(len(self.position)), _MOST_INPUTS)
        return tuple(Correction(inputs, scales, gain + scales) for (inputs, scales), gain in gains.items())

    def drives(self) -> tuple[Drive, ...]:
        """The best first. A model's own motion has its own use for the inputs."""
        if not (self.velocity and self.varied) or self.system.defines("motion"):
            return ()
        now, before = self._travel()
        span = self.dataset.spans.cpu().numpy()[:, None] * self.system.dt if self.system.timed else 1.0
        found: list[Drive | None] = []
        for gives, target, unit in ("velocity", now, 1.0), ("acceleration", now - before, span):
            for axis in range(len(self.position)):
                found.append(self._drive(gives, axis, target[:, [axis]], unit * np.ones((len(now), 1))))
            if len(self.position) > 1:
                found.append(self._drive(gives, "ahead", target, unit * _unit(before)))
                found += [self._drive(gives, "sideways", target, unit * _sideways(before))] * (gives == "acceleration")
                found += [self._heading(gives, i, target, unit) for i in self.varied if self.periods[i]]
        return tuple(sorted(filter(None, found), key=lambda drive: -drive.explained))

    def _drive(self, gives: str, direction: int | str, target: np.ndarray, field: np.ndarray) -> Drive | None:
        """Inputs must explain more than a constant does, unless they give the direction."""
        flat, blocks = target.ravel(), self.blocks.repeat(field.shape[1])
        constant: dict = {None: field.ravel()}
        features = constant | {i: (self.u[:, [i]] * field).ravel() for i in self.linear}
        gains, residuals = self._explained(flat, features, blocks, _MOST_INPUTS)
        if not gains:
            return None
        known, before = (
            np.isfinite(residuals),
            flat if direction == "heading" else self._explained(flat, constant, blocks, 1)[1],
        )
        explained = 1 - (_size(residuals[known]) / _size(before[known])) ** 2
        drive = Drive(gives, direction, tuple(gains.items()), explained, _size(residuals[known]))  # type: ignore[arg-type]
        return drive if explained > (0.5 if gives == "velocity" else 0.1) else None

    def _heading(self, gives: str, angle: int, target: np.ndarray, unit: np.ndarray | float) -> Drive | None:
        """A compass may count either way from any direction. Points of the plane are complex numbers here."""
        moves, scale = np.nan_to_num(target[:, 0] + 1j * target[:, 1]), 2 * np.pi / self.periods[angle]
        amounts = [np.ones(len(moves)), *self.u[:, self.linear].T]
        matches = {
            (sign, i): (moves * amount * np.exp(-1j * sign * self.u[:, angle])).sum() / np.linalg.norm(amount)
            for sign in (scale, -scale)
            for i, amount in enumerate(amounts)
        }
        best = max(matches, key=lambda key: abs(matches[key]))
        sign, phase = best[0], float(np.angle(matches[best]))
        heading = sign * self.u[:, angle] + phase
        field = np.pad(np.column_stack([np.cos(heading), np.sin(heading)]), ((0, 0), (0, target.shape[1] - 2)))
        drive = self._drive(gives, "heading", target, unit * field)
        return drive and drive._replace(angle=angle, sign=sign, phase=phase)


def _size(values: np.ndarray) -> float:
    """The root mean square without the wildest hundredth."""
    sizes = np.abs(values)
    return float(np.sqrt((np.minimum(sizes, np.quantile(sizes, 0.99)) ** 2).mean())) + 1e-100


def _surprise(errors: np.ndarray, deviations: np.ndarray) -> float:
    """The mean negative log likelihood under Student's t, up to a constant."""
    return float((np.log(deviations) + 2.5 * np.log1p((errors / deviations) ** 2 / 4)).sum(1).mean())


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-100)


def _sideways(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([-vectors[:, 1], vectors[:, 0], 0 * vectors[:, 2:]])
