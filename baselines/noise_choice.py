"""How much of Q, R and P0 the data can tell: from least squares up to full matrices, as far as held-out data agrees."""

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.capacity import Capacity, starting_noise
from ke.filters.fitting.fit import fit
from ke.filters.held_out import Errors, HeldOut, Losses, simplest
from ke.filters.noise import positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.unscored import Estimator, Unscored
from ke.filters.without_truth import kalman_noise

_SETTINGS = 100, 2e-5, 5  # the most iterations of a fit here, its tolerance and its patience


class Choice(NamedTuple):
    fitted: Fitted
    capacity: Capacity | None  # None for the noise of kf
    errors: Errors
    note: str  # empty for the full fit


class NoiseChoice:
    """The options beside OKF's full fit, which is made elsewhere. They are fitted at once, since they are small."""

    def __init__(self, kf: Fitted, runner: Runner, held_out: HeldOut) -> None:
        self._kf, self._runner, self._held_out = kf, runner, held_out
        self._refits: dict[tuple[Capacity | None, Dataset], Parameters] = {}
        self._start = kf.parameters.to(held_out.train.tracks.states.device)
        self._unscored = Unscored(held_out.validation, self._estimator(self._start))
        self.kf = self._option(None, self._start)
        self._smaller = [self.kf]
        for capacity in [] if held_out.plentiful else list(Capacity)[:-1]:
            with contextlib.suppress(Refused):
                self._smaller.append(self._option(capacity, self._fit(capacity, held_out.train, self._start)))

    def best(self, full: Parameters, converged: bool) -> Choice:
        """With plenty of data the full fit stands unless it is clearly beaten. Otherwise it must clearly win."""
        full = full.to(self._start.Q.device)
        if converged and len(full.model):
            full = self._refitted(full)
        options = [*self._smaller, self._option(Capacity.FULL, full)]
        order = options[::-1] if self._held_out.plentiful else options
        chosen = order[simplest([option.errors for option in order], self._held_out.clearly_beats)]
        if chosen.capacity == Capacity.FULL:
            return chosen
        noise = chosen.capacity.text if chosen.capacity else "the noise of kf"
        ours, theirs = (self._held_out.rmse(option.errors) for option in (chosen, options[-1]))
        figures = f"its held-out {self._held_out.train.system.measure} is {ours:.4g}, and " + (
            f"that of full matrices {theirs:.4g}" if theirs < float("inf") else "full matrices spoil the state"
        )
        return chosen._replace(note=f"has {noise}, as fitting more does not clearly help: {figures}")

    def _option(self, capacity: Capacity | None, parameters: Parameters) -> Choice:
        def refit(data: Dataset) -> Losses:
            if (capacity, data) not in self._refits:
                start = self._least_squares(data)
                self._refits[capacity, data] = self._fit(capacity, data, start) if capacity else start
            return partial(self._runner.losses, parameters=self._refits[capacity, data])

        errors = self._held_out.failed()
        with contextlib.suppress(Refused):
            if not (capacity and self._unscored.fault(self._estimator(parameters))):
                errors = self._held_out.errors(partial(self._runner.losses, parameters=parameters), refit)
        return Choice(replace(self._kf, parameters=parameters.to("cpu")), capacity, errors, "")

    def _estimator(self, parameters: Parameters) -> Estimator:
        return partial(self._runner.estimate, parameters=parameters)

    def _least_squares(self, data: Dataset, model: torch.Tensor | None = None) -> Parameters:
        """With these constants of the model, or else those that are written."""
        system = data.system
        if model is not None:
            system = replace(system, model=system.traced_model.with_constants(model.tolist()))
        try:
            return Parameters(*kalman_noise(system, data.tracks).noise, self._start.model if model is None else model)
        except InputError:  # a fold may have too little truth
            return self._start

    def _fit(self, capacity: Capacity, data: Dataset, start: Parameters, again: bool = True) -> Parameters:
        start = starting_noise(positive_definite(start, data.system), data.system, capacity)
        fitted, _ = fit(self._runner, data, start, start.model[:0], *_SETTINGS, capacity)
        return self._refitted(fitted, capacity, data) if again and len(fitted.model) else fitted

    def _refitted(
        self, first: Parameters, capacity: Capacity = Capacity.FULL, data: Dataset | None = None
    ) -> Parameters:
        """Noise that was estimated with a model's wrong constants can hold a fit in a poor minimum."""
        data = data or self._held_out.train
        with contextlib.suppress(Refused):
            second = self._fit(capacity, data, self._least_squares(data, first.model), again=False)
            with torch.no_grad():
                errors = [self._runner.mean_squared_error(data, option) for option in (first, second)]
            return second if errors[1] < 0.998 * errors[0] else first
        return first
