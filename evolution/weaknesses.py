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
        "the track's age in steps": tracks.time_of_row[rows].double(),
        "the size of the innovation": torch.where(filtered, innovations.cpu(), torch.nan),
    }
    if not system.floating:
        measures["the distance from the origin"] = dataset.targets.norm(dim=-1).cpu()
    if velocity := [i for block in system.derivatives()[1:2] for i in block]:
        change = tracks.states[rows + dataset.ahead] - tracks.states[rows + dataset.ahead - 1]
        measures["the true change of velocity in the step"] = change[:, velocity].norm(dim=-1).cpu()
    measures |= {f"the input {name}": u[:, i].cpu() for i, name in enumerate(system.inputs)}
    lines = []
    for name, measure in measures.items():
        order = measure.argsort()[: int(measure.isfinite().sum())]  # NaN sorts last
        if len(order) >= 3 and measure[order[0]] < measure[order[-1]]:
            low, _, high = order.tensor_split(3)
            lines.append(
                f"- Its RMSE is {_rmse(errors[low])} where {name} is at most {measure[low[-1]]:.3g}, "
                f"and {_rmse(errors[high])} where that is at least {measure[high[0]]:.3g}."
            )
    if (lost := ~dataset.measured[rows]).any() and not lost.all():
        lines.append(f"- Its RMSE is {_rmse(errors[lost])} without a measurement, and {_rmse(errors[~lost])} with one.")
    return "\n".join(lines)


def _rmse(squared_errors: Tensor) -> str:
    return f"{squared_errors.mean().sqrt():.3g}"
