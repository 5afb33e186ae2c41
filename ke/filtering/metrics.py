"""RMSE with its standard error, and paired tests between methods."""

import math

import torch
from torch import Tensor

from ke.filtering.trial import Trial

_FEWEST_GROUPS = 20


def groups_of(trial: Trial) -> Tensor:
    """The independent unit that each scored row belongs to: its track or, where tracks are few, a block of time."""
    track = trial.tracks.track_of_row[trial.rows]
    if len(trial.tracks) < _FEWEST_GROUPS:
        block = torch.arange(len(track)) - torch.searchsorted(track, track)
        track = track * _FEWEST_GROUPS + block // math.ceil(len(track) / _FEWEST_GROUPS)
    return track.unique(return_inverse=True)[1]


def summarize(squared_errors: Tensor, groups: Tensor) -> dict[str, float | None]:
    squared_errors = squared_errors.detach().cpu()
    rmse = squared_errors.mean().sqrt().item()
    spread = _standard_error(squared_errors, groups)
    stderr = None if spread is None else spread / (2 * rmse) if rmse else 0.0
    return {"rmse": rmse, "stderr": stderr, "mean_error": squared_errors.sqrt().mean().item()}


def compare(squared_errors: Tensor, reference: Tensor, groups: Tensor) -> dict[str, float | None]:
    """The share of the reference's RMSE that a method saves, and the paired z-score. Positive is better."""
    ours, theirs = squared_errors.detach().cpu(), reference.detach().cpu()
    spread = _standard_error(theirs - ours, groups)
    gain = 1 - (ours.mean() / theirs.mean()).sqrt().item() if theirs.any() else None
    return {"gain": gain, "z": (theirs - ours).mean().item() / spread if spread else None}


def _standard_error(values: Tensor, groups: Tensor) -> float | None:
    """Of the pooled mean, when the groups are independent and the rows within one are not."""
    count = int(groups.max()) + 1
    if count < 2:
        return None
    residuals = values.new_zeros(count).index_add(0, groups, values - values.mean())
    return math.sqrt(count / (count - 1)) * math.hypot(*residuals.tolist()) / len(values)
