"""Q, R and P0 by least squares: the covariances of what the model does not explain in the training split."""

import torch
from torch import Tensor

from ke.errors import InputError
from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset
from ke.filters.hidden import hidden_variances
from ke.filters.parameters import Parameters
from ke.filters.system import System
from ke.filters.tracks import Tracks


def least_squares(system: System, tracks: Tracks) -> Parameters:
    """With the model's constants as they are written. Components without truth get their variances from `hidden`."""
    data, starts = Dataset(system, "se", tracks), tracks.starts
    guesses, known = data.latest_measurements(), tracks.has_truth.any(0).to(tracks.states.device)
    states = torch.where(known, tracks.states, guesses)
    first_errors = wrapped(states - guesses, system.state_periods)
    if not first_errors[starts].isnan().any(-1).all():  # or else any row will do, as a track could have started there
        first_errors = first_errors[starts]
    first_errors = _complete(first_errors, 1, "first steps")
    P0 = first_errors.T @ first_errors / len(first_errors)
    Q = _covariance(_moves(data, states) * known, "pairs of steps")
    R = _measurement_noise(data.measurement_errors, system.partial)
    if not known.all():
        drifts, spreads = hidden_variances(data, states, known, Q, R)
        Q, P0 = Q + drifts.diag(), P0 + spreads.diag()
    return Parameters(Q, R, P0, Q.new_tensor(system.traced_model.constants))


def _moves(data: Dataset, states: Tensor) -> Tensor:
    """What the motion does not explain, as for one step."""
    system, later = data.system, data.tracks.time_of_row[1:] > 0
    spans = data.since[1:] if system.timed else None
    moves = wrapped(states[1:] - system.moved(states[:-1], spans, data.inputs[1:]), system.state_periods)
    if spans is None:
        return moves[later]
    moves, spans = (moves / system.evaluate("noise_scale", steps=spans))[later], spans[later.to(spans.device)]
    usual = ((spans - 1).abs() <= 0.5) & ~moves.isnan().any(-1)  # scaling a very short step magnifies rounding
    return moves[usual] if usual.sum() > 2 * system.n else moves


def _measurement_noise(errors: Tensor, partial: bool) -> Tensor:
    if not partial:
        return _covariance(errors, "measurements")
    # Each variance uses all values of its channel. Correlations come from complete rows, which keeps R definite.
    spreads = torch.cat([_covariance(channel, "values of a channel")[0] for channel in errors.split(1, 1)]).sqrt()
    rows = errors[~errors.isnan().any(-1)]
    correlations = torch.corrcoef(rows.T).nan_to_num() if len(rows) > 10 * len(spreads) else spreads.diag() * 0
    return correlations.fill_diagonal_(1.0) * spreads.outer(spreads)


def _covariance(rows: Tensor, what: str) -> Tensor:
    return torch.cov(_complete(rows, 2, what).T).reshape(rows.shape[1], rows.shape[1])


def _complete(rows: Tensor, fewest: int, what: str) -> Tensor:
    rows = rows[rows.isfinite().all(-1)]
    if len(rows) < fewest:
        raise InputError(f"the training split has too few {what} with a known true state to estimate the noise")
    return rows


def without_outliers(parameters: Parameters, dataset: Dataset) -> Parameters | None:
    """With R as the median error shows it. None unless that is far less, which means that outliers decide R."""
    errors = dataset.measurement_errors
    typical = (errors - errors.nanmedian(0).values).abs().nanmedian(0).values / 0.6745  # a Gaussian's deviation
    ratios = (typical / parameters.R.diagonal().sqrt()).nan_to_num(1.0).clamp(1e-3, 1)
    return parameters._replace(R=parameters.R * ratios.outer(ratios)) if 1e-3 < ratios.min() < 0.7 else None


def is_regular(parameters: Parameters) -> bool:
    """Whether no variance is zero, or so near it that it must be rounding error."""
    variances = torch.cat([matrix.diagonal() for matrix in parameters.noise])
    return bool(variances.min() > 1e-24 * variances.max())


def positive_definite(parameters: Parameters, system: System) -> Parameters:
    """A start for fitting. A zero variance has no gradient, so each is raised a little, in the data's own units."""
    Q, R, P0 = parameters.noise
    F, H = Q.new_tensor(system.F), Q.new_tensor(system.H)
    state = (Q + F @ P0 @ F.T).diagonal()
    state = torch.where(state > 1e-12 * state.max(), state, state.max().clamp(min=1e-12))
    channels = (R + H @ Q @ H.T).diagonal()
    channels = torch.where(channels > 1e-12 * state.max(), channels, state.max())
    floors = zip(parameters.noise, (state, channels, state), strict=True)
    Q, R, P0 = (M + torch.diag(1e-3 * (M.diagonal() + 1e-2 * floor)) for M, floor in floors)
    return Parameters(Q, R, P0, parameters.model)
