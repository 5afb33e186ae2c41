"""Where a squared error comes from: outages, a few wild steps, or a sensor that drifts."""

import math

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.tracks import latest_rows

OUTAGE = 3  # steps without a measurement; fewer are a mere gap
WILD = 0.02  # the share of the steps that counts as a few


def time_unmeasured(dataset: Dataset) -> Tensor:
    """For each row, the steps since the last measurement, in units of the usual spacing of measurements."""
    time, measured = dataset.since.cpu().cumsum(0), dataset.measured
    spacing = time[measured].diff().median() if measured.sum() > 1 else 1.0
    return (time - time[latest_rows(measured[:, None])[:, 0]]) / spacing


def outage_share(dataset: Dataset, squared_errors: Tensor) -> float:
    return _share(squared_errors[time_unmeasured(dataset)[dataset.rows] > OUTAGE], squared_errors)


def outage_of_row(dataset: Dataset) -> Tensor:
    """For each scored row, a number above zero that it shares with the rest of its outage, or else zero."""
    return (dataset.measured.cumsum(0) * (time_unmeasured(dataset) > OUTAGE))[dataset.rows]


def wild_share(squared_errors: Tensor) -> float:
    return _share(squared_errors.topk(math.floor(WILD * len(squared_errors))).values, squared_errors)


def _share(part: Tensor, squared_errors: Tensor) -> float:
    return (part.sum() / squared_errors.sum()).nan_to_num().item()


def slowness(dataset: Dataset) -> float:
    """The correlation of a measurement's error with the next one's, in the channel where it is least.

    It comes from their signs, so that outliers do not decide it. Zero for a sensor that is exact.
    """
    tracks = dataset.tracks
    correlations = []
    for channel in dataset.measurement_errors.cpu().T:
        signs, track = channel[channel.isfinite()].sign(), tracks.track_of_row[channel.isfinite()]
        agreement = (signs[1:] * signs[:-1])[track.diff() == 0].mean().nan_to_num()
        correlations.append(torch.sin(agreement * math.pi / 2).item())
    return min(correlations)
