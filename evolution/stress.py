"""What a candidate must survive, whatever its score."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from evolution.scenarios import FALSE_START, SCALED, false_rows, scenarios
from ke.engines.base import Values
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.tracks import Tracks
from ke.filters.unscored import Unscored

_BOUND = 25  # times the Kalman filter's error. A sharp filter may suffer from what is new to it, but not run away
_VALIDATION = "on the validation split"

Run = Callable[[Dataset], Values]  # a filter's x and its own P at every row


class RuledOut(Refused):
    """Its reason names the stress test, and what happened in it."""


class Stress:
    """What the Kalman filter itself cannot do is not asked of others."""

    def __init__(self, validation: Dataset, kalman: Run) -> None:
        self._validation, self._unscored = validation, Unscored(validation, lambda data: kalman(data)["x"])
        self._usual = 0.0  # the Kalman filter's RMSE without stress
        with contextlib.suppress(Refused):
            self._usual = _rmse(validation.squared_errors(kalman(validation)["x"]))
        self._datasets: dict[str, Dataset] = {}
        self._kalman: dict[str, Tensor] = {}
        for name, dataset in scenarios(validation, self._usual).items():
            with contextlib.suppress(Refused):
                self._kalman[name] = _squared_errors(name, dataset, kalman(dataset))
                self._datasets[name] = dataset
        parts = [dataset.tracks for dataset in self._datasets.values()]
        self._all = replace(validation, tracks=Tracks.joined(*parts)) if parts else None

    def errors(self, run: Run) -> dict[str, float]:
        """Its RMSE in each scenario. Raises RuledOut."""
        found = {}
        for (name, dataset), values in zip(self._datasets.items(), self._outcomes(run), strict=True):
            errors, kalman = _squared_errors(name, dataset, values), self._kalman[name]
            if name == FALSE_START:
                _check_recovery(dataset, errors, kalman)
            if name not in SCALED:
                found[name] = _rmse(errors)
                if (ratio := _rmse(errors) / max(_rmse(kalman), self._usual, 1e-300)) > _BOUND:
                    raise RuledOut(f"{name}: its error is {ratio:.3g} times the Kalman filter's")
        values = _run(_VALIDATION, self._validation, run)
        _squared_errors(_VALIDATION, self._validation, values)
        if fault := self._unscored.fault(lambda _: values["x"]):
            raise RuledOut(f"{_VALIDATION}: {fault}")
        return found

    def _outcomes(self, run: Run) -> list[Values]:
        """One pass serves all scenarios, unless the filter fails in it: an engine does not say where."""
        if self._all is not None:
            with contextlib.suppress(Refused):
                sizes = [len(dataset.tracks.states) for dataset in self._datasets.values()]
                parts = {name: values.split(sizes) for name, values in run(self._all).items()}
                return [{name: values[i] for name, values in parts.items()} for i in range(len(sizes))]
        return [_run(name, dataset, run) for name, dataset in self._datasets.items()]


def _check_recovery(dataset: Dataset, errors: Tensor, kalman: Tensor) -> None:
    """In the last third of three tracks in four, it must be far nearer to the target than the false one was."""
    time, track = (values[dataset.rows] for values in (dataset.tracks.time_of_row, dataset.tracks.track_of_row))
    lost = []
    for i, length in enumerate(dataset.tracks.lengths.tolist()):
        early, late = (track == i) & (time < false_rows(length)), (track == i) & (time > 2 * length / 3)
        if early.any() and late.any() and kalman[late].median() < (near := kalman[early].median() / 9):
            lost.append(bool(errors[late].median() > max(near, 4 * kalman[late].median())))
    if sum(lost) > len(lost) / 4:
        raise RuledOut(f"{FALSE_START}: it does not find the target again")


def _run(name: str, dataset: Dataset, run: Run) -> Values:
    try:
        return run(dataset)
    except Refused as refusal:
        place = f" in line {refusal.line}" * bool(refusal.line)
        raise RuledOut(f"{name}: {refusal.reason.removeprefix('fails on the data: ')}{place}") from None


def _squared_errors(name: str, dataset: Dataset, values: Values) -> Tensor:
    """Raises RuledOut if P is no covariance, since a filter whose P has lost its definiteness is about to blow up."""
    P = (values["P"] + values["P"].mT) / 2
    variances = P.diagonal(dim1=1, dim2=2).abs()
    slack = 1e-6 * variances + 1e-12 * variances.amax(1, keepdim=True) + 1e-200  # an exact sensor leaves P singular
    if not P.isfinite().all() or torch.linalg.cholesky_ex(P + slack.diag_embed())[1].any():
        raise RuledOut(f"{name}: its P is not positive definite")
    return dataset.squared_errors(values["x"]).cpu()


def _rmse(squared_errors: Tensor) -> float:
    return squared_errors.mean().sqrt().item()
