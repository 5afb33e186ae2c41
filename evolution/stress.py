"""Tracks that a winner must survive, made from the validation split: long, with outliers, with gaps, and standing."""

from collections.abc import Iterator

import numpy as np
import torch

from evolution.evaluator import Draft, Evaluator
from ke.data.tracks import Tracks
from ke.errors import Refused
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.protocol import transition

_TRACKS, _STEPS, _LAPS = 16, 2000, 10
_BOUND = 10  # times the error of the filter that the search started from


class Stress:
    def __init__(self, evaluator: Evaluator, start: Draft) -> None:
        self._evaluator, self._bounds = evaluator, {}
        usual = evaluator.rmse(start, evaluator.validation)
        self._datasets = stress_datasets(evaluator.validation, usual)
        for name, dataset in self._datasets.items():
            try:
                self._bounds[name] = _BOUND * max(evaluator.rmse(start, dataset), usual)
            except Refused:  # what the Kalman filter cannot do is not asked of others
                continue

    def failure(self, draft: Draft) -> str | None:
        for name, bound in self._bounds.items():
            try:
                if self._evaluator.rmse(draft, self._datasets[name]) > bound:
                    return f"{name}: its error is over {_BOUND} times the start's"
            except Refused as refusal:
                return f"{name}: {refusal}"
        return None


Track = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # states, measurements, dt and inputs


def stress_datasets(validation: Dataset, usual_error: float) -> dict[str, Dataset]:
    system, rng, tracks = validation.system, np.random.default_rng(0), validation.tracks.to("cpu")
    # Another path would need other inputs, and a model's own motion, so such tracks keep the path that they took.
    replayed = not (system.inputs or system.has_own_model) and bool(tracks.has_truth.any(0).all())
    scenarios: dict[str, list[Track]] = {}
    for i in tracks.lengths.argsort(descending=True, stable=True)[:_TRACKS].tolist():
        track = Dataset(system, "se", tracks.select([i]).head(_STEPS))
        for name, stressed in (_replayed if replayed else _as_recorded)(track, usual_error, rng):
            scenarios.setdefault(name, []).append(stressed)
    device = validation.tracks.states.device
    datasets = {
        name: Dataset(system, validation.task, Tracks.from_arrays(parts).to(device))
        for name, parts in scenarios.items()
    }
    return {name: dataset for name, dataset in datasets.items() if len(dataset.rows)}


def _replayed(data: Dataset, usual_error: float, rng: np.random.Generator) -> Iterator[tuple[str, Track]]:
    """The track's own manoeuvres and errors again and again, every other lap reversed so that its speed stays."""
    system, track = data.system, data.tracks
    known, steps = track.states[track.has_truth.all(-1)].numpy(), len(track.states) * _LAPS
    if len(known) < 2:
        return
    own_errors = wrapped(track.observations - system.observe(track.states), system.measurement_periods)
    errors = np.resize(own_errors.numpy(), (steps, system.m))
    predictions = system.moved(track.states[:-1], data.since[1:] if system.timed else None)
    moves = np.nan_to_num(wrapped(track.states[1:] - predictions, system.state_periods).numpy())
    states, spans, F = [known[0]], np.append(1.0, np.resize(data.since[1:].numpy(), steps - 1)), np.array(system.F)
    for move, span in zip(np.resize(np.vstack([moves, -moves]), (steps - 1, system.n)), spans[1:], strict=True):
        states.append((transition(F, span) if system.timed else F) @ states[-1] + move)
    moving, standing = np.array(states), np.tile(known[0], (steps, 1))
    standing[:, [i for block in system.derivatives()[1:] for i in block]] = 0

    def measured(states: np.ndarray, errors: np.ndarray) -> Track:
        errors = np.vstack([np.nan_to_num(errors[:1]), errors[1:]])
        return (
            states,
            system.observe(torch.from_numpy(states)).numpy() + errors,
            spans * system.dt,
            np.zeros((steps, 0)),
        )

    yield "on tracks ten times longer", measured(moving, errors)
    for name, faults in _faults(errors, usual_error, rng).items():
        yield name, measured(moving, errors + faults)
    yield "on a standing target", measured(standing, errors)
    yield "on a standing target that is read exactly", measured(standing, np.zeros_like(errors))


def _as_recorded(data: Dataset, usual_error: float, rng: np.random.Generator) -> Iterator[tuple[str, Track]]:
    system, track = data.system, data.tracks
    states = torch.where(track.has_truth.any(0), track.states, data.latest_measurements())
    errors = wrapped(track.observations - system.observe(states, data.inputs), system.measurement_periods)
    for name, faults in _faults(errors.numpy(), usual_error, rng).items():
        faults[0] = 0.0
        measurements = track.observations.numpy() + faults
        yield name, (track.states.numpy(), measurements, data.since.numpy() * system.dt, data.inputs.numpy())


def _faults(errors: np.ndarray, usual_error: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """What to add to measurements that have these errors."""
    steps = len(errors)
    wild, lost = rng.random((steps, 1)) < 0.02, rng.random((steps, 1)) < 0.1
    lost[steps // 3 : steps // 3 + 20] = True
    spread = np.sqrt(np.nan_to_num(errors**2).mean(0))
    spread = np.where(spread > 0, spread, usual_error)
    return {
        "with outliers": wild * 20 * spread * rng.normal(size=errors.shape),
        "with gaps": np.where(lost, np.nan, 0.0),
    }
