"""The training split as arrays, and choosing the columns that explain another."""

from typing import Any

import numpy as np

from ke.data.logs.regression import Fit, robust_fit
from ke.filters.dataset import Dataset
from ke.filters.units import clusters

FEWEST, MOST_TERMS = 30, 3  # rows for a regression, and terms in it
_WILD = 0.01
_WORTH = 0.05  # the share of the remaining variance that a term must explain
_MOST_CELLS = 300_000  # rows times the features to choose from; beyond that, rows are skipped


class Table:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.system, tracks = dataset, dataset.system, dataset.tracks
        self.x, self.u = tracks.states.cpu().numpy(), dataset.inputs.cpu().numpy()
        self.time, self.blocks = tracks.time_of_row.numpy(), clusters(tracks)
        self.varied = np.flatnonzero(np.ptp(self.u, axis=0) > 0).tolist()
        self.periods = self.system.input_periods or (0.0,) * self.system.k
        self.linear = [i for i in self.varied if not self.periods[i]]
        self.position, self.velocity, *_ = [*map(list, self.system.derivatives()), []]
        self.F = np.array(self.system.F)


def thinned(known: np.ndarray, features: int) -> np.ndarray:
    rows = np.flatnonzero(known)
    return rows[:: 1 + len(rows) * features // _MOST_CELLS]


def explained(target: np.ndarray, features: dict, blocks: np.ndarray, wild: float = _WILD) -> tuple[dict, np.ndarray]:
    """Adds the feature that explains most, while one is worth it and sure. Gives their gains and the residuals.

    The `wild` share of the rows with the largest residuals counts only as much as the next.
    """
    known = np.isfinite(target) & np.isfinite(sum(features.values(), 0 * target))
    rows, gains = thinned(known, len(features)), dict[Any, float]()

    def fit(names: list) -> Fit:
        return robust_fit(np.column_stack([features[name][rows] for name in names]), target[rows], blocks[rows])

    def residuals() -> np.ndarray:
        return np.where(known, target - sum(gain * features[name] for name, gain in gains.items()), np.nan)

    def best(trials: list[list]) -> dict:
        fits = [(names, found) for names in trials if (found := fit(names)).sure[len(gains) :].all()]
        if not fits:
            return {}
        names, found = min(fits, key=lambda pair: size_of(pair[1].residuals, wild))
        is_worth = size_of(found.residuals, wild) ** 2 < (1 - _WORTH) * size_of(residuals()[rows], wild) ** 2
        return dict(zip(names, found.values.tolist(), strict=True)) if is_worth else {}

    while len(rows) >= FEWEST and len(gains) < MOST_TERMS and residuals()[rows].any():
        others = [name for name in features if name not in gains]
        more = best([[*gains, name] for name in others])
        if not more and len(others) > 1 and len(gains) + 2 <= MOST_TERMS:  # two may only count together, as wheels do
            pair = [name for name, sure in zip(others, fit([*gains, *others]).sure[len(gains) :], strict=True) if sure]
            more = best([[*gains, *pair]] * (len(pair) == 2))
        if not more:
            break
        gains = more
    return gains, residuals()


def size_of(values: np.ndarray, wild: float = _WILD) -> float:
    """The root mean square, with that share of the values cut down to the next."""
    sizes = np.abs(values)
    return float(np.sqrt((np.minimum(sizes, np.quantile(sizes, 1 - wild)) ** 2).mean())) + 1e-100


def unit_of(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-100)


def sideways(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([-vectors[:, 1], vectors[:, 0], 0 * vectors[:, 2:]])
