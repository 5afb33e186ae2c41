"""Tunes a filter and its constants as `okf` is tuned: to convergence, with as much noise as the data can tell."""

import contextlib
import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from baselines.noise_choice import Choice
from ke.engines.choice import EngineName
from ke.errors import Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.fitting.capacity import Capacity, starting_noise
from ke.filters.fitting.fit import fit
from ke.filters.held_out import HeldOut, Losses, simplest
from ke.filters.noise import positive_definite, without_outliers
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.language.constants import rounded, with_numbers

_TRIAL, _SETTINGS = (6, 0.0, 6), (100, 3e-4, 5)  # the most iterations of a fit, its tolerance and its patience

Point = tuple[Parameters, Tensor]


def tuned(source: str, kf: Fitted, okf: Choice, held_out: HeldOut, engine: EngineName) -> Choice:
    """Each capacity goes on from the last, until held-out data gains nothing. Raises Refused if none can run."""
    train, device = held_out.train, held_out.train.tracks.states.device
    runner = Runner(source, train, engine=engine, free=True)
    ladder = [Capacity.FULL] if held_out.plentiful else list(Capacity)
    plain = positive_definite(kf.parameters.to(device), train.system)
    written = plain.Q.new_tensor([number.value for number in runner.numbers])
    starts = [
        starting_noise(noise, train.system, ladder[0]) for noise in (plain, without_outliers(plain, train)) if noise
    ]
    starts += [okf.fitted.parameters.to(device)] if okf.capacity else []
    points: dict[Dataset, Point] = {}

    def error(point: Point, data: Dataset) -> float:
        with torch.no_grad(), contextlib.suppress(Refused):
            return runner.mean_squared_error(data, *point).item()
        return math.inf

    def trial(start: Parameters) -> float:
        with contextlib.suppress(Refused):
            return error(fit(runner, train, start, written, *_TRIAL, ladder[0]), train)
        return math.inf

    def first_on(data: Dataset) -> Parameters:
        """OKF's noise has seen all of train, so a fold needs its own."""
        if data is train or not okf.capacity or first is not starts[-1]:
            return first
        noise = starting_noise(plain, train.system, okf.capacity)
        return fit(kf.runner(data, engine), data, noise, written[:0], *_SETTINGS, okf.capacity)[0]

    def refit(capacity: Capacity, data: Dataset) -> Losses:
        noise, constants = points.get(data) or (first_on(data), written)
        parameters, constants = points[data] = fit(runner, data, noise, constants, *_SETTINGS, capacity)
        return partial(runner.losses, parameters=parameters, constants=constants)

    first = min(starts, key=trial) if len(starts) > 1 else starts[0]
    options: list[Choice] = []
    for capacity in ladder:
        losses, errors = refit(capacity, train), held_out.failed()
        with contextlib.suppress(Refused):
            errors = held_out.errors(losses, partial(refit, capacity))
        if options and errors.sum() >= options[-1].errors.sum():
            break
        parameters, constants = points[train]
        values = [rounded(value, 4, most) for value, most in zip(constants.tolist(), runner.ceilings, strict=True)]
        text = with_numbers(source, runner.numbers, values)
        fitted = replace(
            kf.uncalibrated(), source=text, parameters=parameters.to("cpu"), memory_size=runner.memory_size
        )
        note = f"has {capacity.text}" + ", on top of okf's noise" * bool(okf.capacity and first is starts[-1])
        options.append(Choice(fitted, capacity, errors, note * (capacity != Capacity.FULL)))
    return options[simplest([option.errors for option in options], held_out.clearly_beats)]
