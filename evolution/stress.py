"""Tracks that a winner must survive, made from the validation split: long, with outliers, with gaps, and standing."""

import numpy as np

from evolution.evaluator import Draft, Evaluator
from ke.data.tracks import Tracks
from ke.errors import Refused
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


def stress_datasets(validation: Dataset, usual_error: float) -> dict[str, Dataset]:
    system, rng = validation.system, np.random.default_rng(0)
    F, tracks = np.array(system.F), validation.tracks.to("cpu")
    scenarios: dict[str, list[tuple[np.ndarray, ...]]] = {}

    def add(name: str, states: np.ndarray, errors: np.ndarray) -> None:
        errors = np.vstack([np.nan_to_num(errors[:1]), errors[1:]])
        measurements = system.observe(tracks.states.new_tensor(states)).numpy() + errors
        scenarios.setdefault(name, []).append((states, measurements, spans * system.dt))

    for i in tracks.lengths.argsort(descending=True, stable=True)[:_TRACKS].tolist():
        track = tracks.select([i]).head(_STEPS)
        known = track.states[track.has_truth.all(-1)].numpy()
        if len(known) < 2:
            continue
        truth, steps = track.states.numpy(), len(track.states) * _LAPS
        errors = np.resize((track.observations - system.observe(track.states)).numpy(), (steps, system.m))
        # The track's own manoeuvres again and again, every other lap reversed so that its speed stays the same.
        own_spans = Dataset(system, "se", track).spans[1:]
        moves = np.nan_to_num(truth[1:] - system.moved(track.states[:-1], own_spans if system.timed else None).numpy())
        states, spans = [known[0]], np.append(1.0, np.resize(own_spans.numpy(), steps - 1))
        for move, span in zip(np.resize(np.vstack([moves, -moves]), (steps - 1, system.n)), spans[1:], strict=True):
            states.append((transition(F, span) if system.timed else F) @ states[-1] + move)
        moving, standing = np.array(states), np.tile(known[0], (steps, 1))
        standing[:, [i for block in system.derivatives()[1:] for i in block]] = 0

        wild, lost = rng.random((steps, 1)) < 0.02, rng.random((steps, 1)) < 0.1
        lost[steps // 3 : steps // 3 + 20] = True
        spread = np.sqrt(np.nan_to_num(errors**2).mean(0))
        spread = np.where(spread > 0, spread, usual_error)
        add("on tracks ten times longer", moving, errors)
        add("with outliers", moving, errors + wild * 20 * spread * rng.normal(size=errors.shape))
        add("with gaps", moving, np.where(lost, np.nan, errors))
        add("on a standing target", standing, errors)
        add("on a standing target that is read exactly", standing, np.zeros_like(errors))
    device = validation.tracks.states.device
    return {
        name: Dataset(system, validation.task, Tracks.from_arrays(pairs).to(device))
        for name, pairs in scenarios.items()
    }
