"""What a filter's predictions of the next measurement say of it, where truth is lacking."""

from typing import Any

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates
from ke.filters.metrics import gate, mahalanobis
from ke.filters.parameters import Parameters
from ke.filters.runner import at_scored_rows

_LAGS, _CLIP = 5, 3  # innovations count up to that many deviations, so that outliers do not decide
_WHITE = 0.1  # a correlation that costs a filter about a hundredth of its variance


class Forecasts:
    def __init__(self, dataset: Dataset, parameters: Parameters, estimates: Estimates) -> None:
        assert estimates.P is not None
        self._dataset, carries = dataset, {"x": estimates.x, "P": estimates.P}
        self.losses = at_scored_rows("surprise", dataset, parameters, carries)[0].cpu()
        self._y, self._S = (values.cpu() for values in at_scored_rows("innovation", dataset, parameters, carries))
        self._seen = dataset.seen[dataset.rows + 1].cpu()

    def summary(self) -> dict[str, Any]:
        errors, counts, correlation = self._y.norm(dim=1), self._seen.sum(1), self._autocorrelation()
        gates = torch.tensor([gate(count) for count in range(1, self._seen.shape[1] + 1)])[counts - 1]
        return {
            "prediction_error": errors.square().mean().sqrt().item(),
            "median_prediction_error": errors.median().item(),
            "autocorrelation": correlation,
            "white": abs(correlation) < _WHITE + 3 / len(errors) ** 0.5,
            "innovations_in_gate": (mahalanobis(self._y, self._S)[0] <= gates).double().mean().item(),
        }

    def _autocorrelation(self) -> float:
        """The largest, over the channels and the first lags."""
        scaled, found = self._y / self._S.diagonal(dim1=1, dim2=2).sqrt(), [0.0]
        for values, seen in zip(scaled.T, self._seen.T, strict=True):
            values, track = values[seen], self._dataset.tracks.track_of_row[self._dataset.rows][seen]
            bound = _CLIP * values.abs().median() / 0.6745 if len(values) else 0
            found += [_correlation(values.clamp(-bound, bound), track, lag) for lag in range(1, _LAGS + 1)]
        return max(found, key=abs)


def _correlation(values: Tensor, track: Tensor, lag: int) -> float:
    same = track[lag:] == track[:-lag]
    earlier, later = values[:-lag][same], values[lag:][same]
    return (earlier @ later / (earlier.norm() * later.norm())).nan_to_num().item()
