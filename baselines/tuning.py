"""Fits the filter of a row on the training split, and finds its error on data that it was not fitted on."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from torch import Tensor

from ke.engines.choice import EngineName
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.fit import Effort, Point
from ke.filters.fitting.prior import Prior
from ke.filters.fitting.wide import fit_widely
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.unfiltered import can_go_unfiltered, unfiltered
from ke.filters.unscored import Unscored
from ke.filters.without_truth import kalman_noise
from ke.language.constants import rounded, with_numbers
from ke.selection.choice import Tuned
from ke.selection.held_out import Errors, HeldOut

_EFFORT = Effort(iterations=100, tolerance=2e-4, patience=5)
_DIGITS = 3  # of the constants that are written into a source


class Tuner:
    def __init__(self, kf: Fitted, held_out: HeldOut, engine: EngineName) -> None:
        self.kf, self.held_out, self.engine = kf, held_out, engine
        self.kalman = kf.runner(held_out.train, engine)
        self._noise = {held_out.train: kf.parameters.to(held_out.train.tracks.states.device)}

    def noise_of_kf(self, data: Dataset) -> Parameters:
        """As that data alone shows it."""
        if data not in self._noise:
            try:
                self._noise[data] = kalman_noise(data.system, data.tracks)
            except InputError:  # a fold may have too little truth
                self._noise[data] = self._noise[self.held_out.train]
        return self._noise[data]

    @cached_property
    def kalman_rows(self) -> dict[str, Tuned]:
        """`obs` if it can be shipped, `kf`, and `okf`."""
        kf, rows = self.kf, {}
        if can_go_unfiltered(kf.system):
            rows["obs"] = Tuned(unfiltered(kf), self.held_out.errors(_unfiltered, lambda _: _unfiltered))
        return rows | {"kf": self.with_noise(kf.parameters, self.noise_of_kf), "okf": self.tuned(kf.source)}

    def with_noise(self, noise: Parameters, refit: Callable[[Dataset], Parameters]) -> Tuned:
        """The Kalman filter with noise that has been fitted on train."""
        noise = noise.to(self.held_out.train.tracks.states.device)
        return self._judged(
            self.kalman, Point(noise, noise.model[:0]), lambda data: Point(refit(data), noise.model[:0])
        )

    def tuned(self, source: str, *more_starts: Parameters) -> Tuned:
        """Raises Refused if the filter cannot run.

        The fit starts from the prior's centre and from `more_starts`, or else from least squares. Those starts have
        seen all of train, so no fold gets them.
        """
        train = self.held_out.train
        runner = self.kalman if source == self.kf.source else Runner(source, train, engine=self.engine, free=True)

        def fit(data: Dataset, *more: Parameters) -> Point:
            # Plenty of data can call for noise that is decades from the start, and a pull would weaken the baseline.
            prior = Prior(self.noise_of_kf(data), data, pulls=self.held_out.scarce)
            return fit_widely(runner, data, prior, _EFFORT, [prior.centre, *(more or [prior.least_squares])])

        parameters, constants = fit(train, *(start.to(train.tracks.states.device) for start in more_starts))
        values = [
            rounded(value, _DIGITS, most) for value, most in zip(constants.tolist(), runner.ceilings, strict=True)
        ]
        judged = self._judged(runner, Point(parameters, constants.new_tensor(values)), fit)
        text = with_numbers(source, runner.numbers, values)
        return judged._replace(fitted=replace(judged.fitted, source=text, memory_size=runner.memory_size))

    def _judged(self, runner: Runner, point: Point, refit: Callable[[Dataset], Point]) -> Tuned:
        """A filter that has been fitted on train. `refit` fits it in the same way on a fold."""

        def with_point(method: Callable, point: Point) -> Callable:
            return partial(method, parameters=point.parameters, constants=point.constants)

        fitted = replace(self.kf.uncalibrated(), parameters=point.parameters.to("cpu"))
        kalman = partial(self.kalman.estimate, parameters=self.noise_of_kf(self.held_out.train))
        try:
            fault = Unscored(self.held_out.validation, kalman).fault(with_point(runner.estimate, point))
        except Refused as refusal:
            fault = str(refusal)
        if fault:
            return Tuned(fitted, Errors(), f"is not fit to ship: on validation, {fault}")
        losses = partial(with_point, runner.losses)
        return Tuned(fitted, self.held_out.errors(losses(point), lambda data: losses(refit(data))))


def _unfiltered(data: Dataset) -> Tensor:
    return data.squared_errors(data.latest_measurements())
