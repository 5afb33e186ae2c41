"""What the measurements alone say where truth is lacking: how to score filters, and the plain Kalman filter's noise."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from ke.errors import Refused
from ke.filters.angles import wrapped
from ke.filters.dataset import ENOUGH_ROWS, Dataset
from ke.filters.fitting.fit import Effort, Point, fit
from ke.filters.fitting.prior import blocks_of
from ke.filters.hidden import hidden_variances
from ke.filters.kalman import KALMAN_STEP
from ke.filters.noise import least_squares, positive_definite
from ke.filters.parameters import Parameters
from ke.filters.runner import Runner
from ke.filters.system import System
from ke.filters.tracks import Tracks

_FARTHEST = 16  # measurements, for the horizon
_EFFORT = Effort(iterations=60, tolerance=1e-4, patience=4)


def kalman_noise(system: System, tracks: Tracks) -> Parameters:
    """By least squares or, without truth, one level a block by maximum likelihood. The model stays as it is written."""
    if not system.by_likelihood:
        return least_squares(system, tracks)
    data = Dataset(system, "se", tracks).sample(ENOUGH_ROWS)
    noise, runner = positive_definite(_first_guess(data), system), Runner(KALMAN_STEP["se"], data)
    with contextlib.suppress(Refused):  # it is reported when the filter is scored
        noise = fit(runner, data, Point(noise, noise.model[:0]), _EFFORT, levels=blocks_of(data)).parameters
    return noise


def for_likelihood(system: System, train: Tracks) -> System:
    """With its resolution and its horizon.

    The first is a hundredth of each channel's noise, or values that repeat exactly would have an infinite likelihood.
    """
    noise = _white_noise(train.observations, train, system.measurement_periods)
    return replace(system, resolution=tuple((noise / 100).tolist()), horizon=_horizon(system, train))


def _horizon(system: System, train: Tracks) -> int:
    """How far ahead the motion outweighs the sensor's errors. Nearer, to follow an error that lasts predicts as well.

    Over twice the lag, the variance of a second difference stays for white errors, doubles for drifting ones, and
    grows eightfold for a wandering velocity. Only F and Q can be taken many steps at once.
    """
    if system.model or not system.kinematic or len(system.derivatives()) < 2:
        return 1
    lag, longest = 1, min(_FARTHEST, int(train.lengths[train.track_of_row].median()) // 5)
    while 2 * lag <= longest:
        near, far = (_white_noise(train.observations, train, system.measurement_periods, k) for k in (lag, 2 * lag))
        if (far / near).log().mean().exp() > 4:
            break
        lag *= 2
    return lag


def _first_guess(data: Dataset) -> Parameters:
    """Measured components start as noisy as they jitter, and those that move them as large as the moves."""
    system, tracks, states = data.system, data.tracks, data.latest_measurements()
    is_read = (states != states[0]).any(0)
    guesses = states.masked_fill(~data.measured.to(states.device)[:, None], torch.nan)
    R = _white_noise(tracks.observations, tracks, system.measurement_periods).diag()
    jitter = _white_noise(guesses, tracks, system.state_periods) * is_read
    moved = system.moved(states[:-1], data.since[1:] if system.timed else None, data.inputs[1:])
    moves = wrapped(guesses[1:] - moved, system.state_periods)[tracks.time_of_row[1:] > 0]
    drifts, spreads = hidden_variances(data, states, is_read, (_variance(moves) * is_read).diag(), R)
    constants = R.new_tensor(system.traced_model.constants)
    return Parameters((jitter / 30 + drifts).diag(), R, (jitter + spreads).diag(), constants)


def _white_noise(values: Tensor, tracks: Tracks, periods: tuple[float, ...], lag: int = 1) -> Tensor:
    """The variance in each column that would explain its second differences over that many values."""
    found = []
    for i, column in enumerate(values.T):
        known = ~column.isnan()
        moves, track = wrapped(column[known].diff()[:, None], periods[i : i + 1]), tracks.track_of_row[known.cpu()]
        path = torch.cat([moves.new_zeros(1, 1), moves.cumsum(0)])[: len(track)]
        bends = path[2 * lag :] - 2 * path[lag:-lag] + path[: -2 * lag]
        found.append(_variance(bends[track[2 * lag :] == track[: -2 * lag]]) / 6)
    return torch.cat(found)


def _variance(values: Tensor) -> Tensor:
    """About zero, by the median of the values that are more than rounding. One if there are none."""
    sizes = torch.cat(
        [
            values.abs().masked_fill(values.abs() <= 1e-9 * values.abs().nanmean(0), torch.nan),
            values.new_full((1, values.shape[1]), torch.nan),
        ]
    )
    return (sizes.nanmedian(0).values / 0.6745).square().nan_to_num(1.0)
