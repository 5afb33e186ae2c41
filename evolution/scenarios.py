"""The tracks of the stress tests, made from the validation split.

A sensor's errors depend on where the target is. So a track is made longer by driving it there and back, and each
measurement keeps the error that was recorded at its place.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ke.filters.dataset import Dataset
from ke.filters.protocol import couplings
from ke.filters.system import System
from ke.filters.tracks import Tracks

FALSE_START = "after following a false target"
SCALED = {"at ten times the size": 10.0, "at a tenth of the size": 0.1}  # no sensor's physics, so errors do not count
_TRACKS, _LONG, _SHORT = 8, 600, 240
_LONGEST_TURN = 60


class Path(NamedTuple):
    states: np.ndarray
    errors: np.ndarray  # of the measurements; NaN for one that is missing
    spans: np.ndarray  # in steps

    def head(self, steps: int) -> "Path":
        return Path(*(values[:steps] for values in self))


Track = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # states, measurements, dt and inputs


def scenarios(validation: Dataset, usual_error: float) -> dict[str, Dataset]:
    system, rng, tracks = validation.system, np.random.default_rng(0), validation.tracks.to("cpu").without_lead_ins()
    # Another path would need other inputs, and a model's own motion, so such tracks keep the path that they took.
    replayed = system.kinematic and not (system.inputs or system.has_own_model)
    found: dict[str, list[Track]] = {}
    for i in tracks.lengths.argsort(descending=True, stable=True)[:_TRACKS].tolist():
        data = Dataset(system, "se", tracks.select([i]).head(_LONG))
        known = data.tracks.has_truth.all(-1)
        make = _replayed if replayed and known.sum() > max(2, 0.9 * len(known)) else _as_recorded
        for name, track in make(data, usual_error, rng):
            found.setdefault(name, []).append(track)
    device = validation.tracks.states.device
    datasets = {name: replace(validation, tracks=Tracks.from_arrays(parts).to(device)) for name, parts in found.items()}
    return {name: dataset for name, dataset in datasets.items() if len(dataset.rows)}


def false_rows(steps: int) -> int:
    """How long a track of this length follows the false target."""
    return min(steps // 5, 30)


def _as_recorded(data: Dataset, usual_error: float, rng: np.random.Generator) -> Iterator[tuple[str, Track]]:
    track = data.tracks
    for name, faults in _faults(data.measurement_errors.numpy(), usual_error, rng).items():
        measurements = track.observations.numpy() + faults
        yield name, (track.states.numpy(), measurements, data.since.numpy() * data.system.dt, data.inputs.numpy())


def _replayed(data: Dataset, usual_error: float, rng: np.random.Generator) -> Iterator[tuple[str, Track]]:
    system, states = data.system, _interpolated(data)
    recorded = Path(states, data.measurement_errors.numpy(), data.since.numpy())
    long = _there_and_back(recorded.head(_SHORT), system)
    short = long.head(_SHORT)

    def measured(path: Path, faults: np.ndarray | float = 0.0, size: float = 1.0) -> Track:
        errors = path.errors + faults
        errors[0] = np.nan_to_num(errors[0])
        measurements = system.observe(torch.from_numpy(size * path.states)).numpy() + size * errors
        return size * path.states, measurements, path.spans * system.dt, np.zeros((len(errors), 0))

    yield "on long tracks, driven there and back", measured(long)
    for name, faults in _faults(short.errors, usual_error, rng).items():
        yield name, measured(short, faults)
    for name, size in SCALED.items():
        yield name, measured(short, size=size)
    middle = len(states) // 2
    standing = short._replace(states=np.tile(states[middle] * (_orders(system) == 0), (_SHORT, 1)))
    nearby = recorded.errors[max(middle - 5, 0) : middle + 6]
    yield "on a standing target", measured(standing._replace(errors=rng.choice(nearby, _SHORT)))
    yield "on a standing target that is read exactly", measured(standing._replace(errors=np.zeros_like(short.errors)))


def _interpolated(data: Dataset) -> np.ndarray:
    """The true states without holes, and with angles that run on."""
    states, time = data.tracks.states.numpy(), data.since.numpy().cumsum()
    known, periods = ~np.isnan(states).any(1), data.system.state_periods or [0.0] * data.system.n
    pairs = zip(states[known].T, periods, strict=True)
    columns = [np.unwrap(values, period=period) if period else values for values, period in pairs]
    return np.column_stack([np.interp(time, time[known], values) for values in columns])


def _orders(system: System) -> np.ndarray:
    """For each component: 0 for a position, 1 for a velocity, and so on."""
    return np.sum([np.zeros(system.n), *(power.any(axis=0) for power in couplings(np.array(system.F)))], 0, int)


def _there_and_back(path: Path, system: System) -> Path:
    """At each end it brakes and sets off again, half as hard as it usually speeds up."""
    orders = _orders(system)
    velocities = path.states[:, orders == 1]
    braking = np.linalg.norm(np.diff(velocities, axis=0), axis=1).mean() / 2 + 1e-100
    back = Path(path.states[::-1] * (-1) ** orders, path.errors[::-1], np.append(1.0, path.spans[:0:-1]))
    # Where the place matters to the sensor, a turn must not lead far beyond the track.
    longest, legs = _LONGEST_TURN if system.floating else np.clip(len(path.states) // 3, 2, _LONGEST_TURN), []
    for leg in path, back:
        end = leg.states[-1]
        steps = round(np.clip(2 * np.linalg.norm(end[orders == 1]) / braking, 2, longest))
        time, speed = np.arange(1, steps)[:, None], end * (orders == 1)
        moved = (time - time**2 / steps) * ((np.array(system.F) @ speed) * (orders == 0))
        turn = end * (orders == 0) + moved + (1 - 2 * time / steps) * speed
        legs += [leg, Path(turn, np.resize(leg.errors[:-6:-1], (steps - 1, system.m)), np.ones(steps - 1))]
    lap = [np.concatenate(parts) for parts in zip(*legs, strict=True)]
    return Path(*(np.resize(values, (_LONG, *values.shape[1:])) for values in lap))


def _faults(errors: np.ndarray, usual_error: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """What to add to measurements that have these errors."""
    steps, row = len(errors), np.arange(len(errors))[:, None]
    wild, lost = rng.random((steps, 1)) < 0.02, (rng.random((steps, 1)) < 0.1) | (abs(row - steps // 3 - 10) <= 10)
    spread = np.sqrt(np.nan_to_num(errors**2).mean(0))
    spread = np.where(spread > 0, spread, usual_error)
    return {
        "with outliers": (wild & (row > 0)) * 20 * spread * rng.normal(size=errors.shape),
        "with gaps": np.where(lost & (row > 0), np.nan, 0 * spread),
        FALSE_START: (row < false_rows(steps)) * 30 * spread * rng.choice([-1, 1], len(spread)),
    }
