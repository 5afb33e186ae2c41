"""Where a filter's error on the training split is large, in words for a prompt."""

import torch
from torch import Tensor

from ke.filters.angles import wrapped
from ke.filters.dataset import Dataset


def weaknesses(dataset: Dataset, estimates: Tensor) -> str:
    system, tracks, rows = dataset.system, dataset.tracks, dataset.rows
    errors = dataset.squared_errors(estimates).cpu()
    if len(errors) < 3:
        return ""
    before = estimates[(rows - 1).clamp(min=0)]
    spans, u = dataset.spans[rows] if system.timed else None, dataset.inputs[rows]
    prior = before if dataset.task == "nsp" else system.moved(before, spans, u)
    innovations = wrapped(tracks.observations[rows] - system.observe(prior, u), system.measurement_periods).norm(dim=-1)
    filtered = dataset.measured[rows] & (tracks.time_of_row[rows] > 0)
    measures = {
        "step of the track": tracks.time_of_row[rows].double(),
        "distance from the origin": dataset.targets.norm(dim=-1).cpu(),
        "size of the innovation": torch.where(filtered, innovations.cpu(), torch.nan),
    }
    lines = []
    for name, measure in measures.items():
        order = measure.argsort()[: int(measure.isfinite().sum())]  # NaN sorts last
        thirds = [part for part in order.tensor_split(3) if len(part)]
        cells = [f"{errors[part].mean().sqrt():.3g} up to {measure[part[-1]]:.3g}" for part in thirds]
        lines += [f"RMSE by {name}: {', '.join(cells)}."] * bool(cells)
    return "\n".join(lines)
