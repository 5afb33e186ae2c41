"""The loss sees the position alone, so a fit may use the rest of the state as scratch space. People read that too."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from ke.errors import Refused
from ke.filters.dataset import Dataset

_BOUND = 2  # times the Kalman filter's error

Estimator = Callable[[Dataset], Tensor]  # the estimates at every row


class Unscored:
    """The median shows a component that has lost its meaning, and the RMSE one that runs away now and then."""

    def __init__(self, dataset: Dataset, kalman: Estimator) -> None:
        self._dataset, states = dataset, dataset.tracks.states
        usual = self._errors(dataset.latest_measurements())
        with contextlib.suppress(Refused):
            median, rmse = self._errors(kalman(dataset))
            usual = torch.stack([median, rmse.maximum(usual[1])])
        spreads = (states - states.nanmean(0)).square().nanmean(0).sqrt()
        self._usual = usual.maximum(0.2 * usual[1] + 1e-3 * spreads)  # a sensor may be exact, or a target mostly still
        self._usual[:, list(dataset.system.position)] = torch.inf

    def fault(self, estimator: Estimator) -> str | None:
        ratios = (self._errors(estimator(self._dataset)) / self._usual).nan_to_num(0.0, 0.0).amax(0)
        if ratios.max() <= _BOUND:
            return None
        worst = int(ratios.argmax())
        return f"the error of x[{worst}], which is not scored, is {ratios[worst]:.1f} times the Kalman filter's"

    def _errors(self, estimates: Tensor) -> Tensor:
        errors = self._dataset.errors(estimates).abs()
        return torch.stack([errors.nanmedian(0).values, errors.square().nanmean(0).sqrt()])
