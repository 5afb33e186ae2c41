"""Other fits of the Kalman filter, of which one stands in for OKF's own if it does better on validation.

They are for a user's own model. It comes with a real log, where a few outages or outliers can decide a full Q and R,
and its constants may be far off. The benchmarks of the paper have the OKF of its authors, with no such choice.
"""

import contextlib
import math
from dataclasses import replace

import torch

from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.fit import fit
from ke.filters.noise import least_squares, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner


class Fallback:
    def __init__(
        self, kf: Fitted, runner: Runner, train: Dataset, validation: Dataset, settings: tuple[int, float, int]
    ) -> None:
        """`settings` are the most iterations of a fit, its tolerance and its patience."""
        self._kf, self._runner, self._train, self._validation, self._settings = kf, runner, train, validation, settings
        self._options: dict[str, tuple[float, Parameters]] = {}
        if kf.system.has_own_model:
            start = kf.parameters.to(train.tracks.states.device)
            self._options["the noise of kf"] = self._rmse(start), start
            self._add_fit("one fitted level each for Q, R and P0", start, levels_only=True)

    def best(self, full: Parameters, converged: bool) -> tuple[Fitted, str]:
        """The full fit, unless another is at least 0.1% better, which a note then says."""
        if converged and len(full.model):
            self._fit_again(full)
        if self._options:
            name, (error, parameters) = min(self._options.items(), key=lambda item: item[1][0])
            if error < 0.999 * (full_error := self._rmse(full)):
                note = f"has {name}: its validation RMSE is {error:.4g}, and that of the full fit {full_error:.4g}"
                return replace(self._kf, parameters=parameters), note
        return replace(self._kf, parameters=full), ""

    def _fit_again(self, full: Parameters) -> None:
        """Noise that was estimated with wrong constants can hold a fit in a poor minimum."""
        system = self._train.system
        with contextlib.suppress(InputError):
            corrected = replace(system, model=system.traced_model.with_constants(full.model.tolist()))
            noise = positive_definite(least_squares(corrected, self._train.tracks), system).noise
            self._add_fit("a second fit, from least squares with the fitted constants", Parameters(*noise, full.model))

    def _add_fit(self, name: str, start: Parameters, levels_only: bool = False) -> None:
        with contextlib.suppress(Refused):
            fitted, _ = fit(self._runner, self._train, start, start.model[:0], *self._settings, levels_only)
            self._options[name] = self._rmse(fitted), fitted

    @torch.no_grad()
    def _rmse(self, parameters: Parameters) -> float:
        try:
            return self._runner.mean_squared_error(self._validation, parameters).sqrt().item()
        except Refused:
            return math.inf
