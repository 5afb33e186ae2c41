"""evidence.json: what a report needs of the test split, so that it can be made again without the data."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ke.filters.dataset import Dataset
from ke.filters.fitted import Estimates
from ke.filters.units import Units
from ke.training.results import write_keeping

FORMAT = 1
_TRACKS, _STEPS = 3, 300


def write_evidence(
    folder: Path, dataset: Dataset, estimates: dict[str, Estimates], losses: dict[str, Tensor], facts: dict[str, Any]
) -> None:
    """Writes each unit's losses, for paired tests across runs, and sample tracks, the same in every run."""
    states = {name: value.x for name, value in estimates.items()}
    units = Units.of(dataset)
    sums = {name: units.sums(values).tolist() for name, values in losses.items()}
    measurements = dataset.latest_measurements().masked_fill(
        ~dataset.measured.to(dataset.targets.device)[:, None], torch.nan
    )
    tracks = [_track(dataset, track, measurements, states) for track in _sample(dataset)]
    found = {"format": FORMAT, **facts, "steps": units.sizes.tolist(), "squared_errors": sums, "tracks": tracks}
    write_keeping(folder / "evidence.json", json.dumps(found, allow_nan=False) + "\n")


def _sample(dataset: Dataset) -> list[int]:
    """A few tracks to plot, spread over the longer half of the tracks."""
    order = (dataset.tracks.lengths - dataset.tracks.lead_ins).argsort(descending=True, stable=True).tolist()
    longer = order[: max(len(order) // 2, _TRACKS)]
    return longer[:: math.ceil(len(longer) / _TRACKS)]


def _track(dataset: Dataset, track: int, measurements: Tensor, states: dict[str, Tensor]) -> dict[str, Any]:
    """One track's positions from the second step on, with each estimate aligned with the state that it estimates."""
    tracks, ahead = dataset.tracks, dataset.ahead
    first, end = (int(tracks.starts[track] + rows[track]) for rows in (tracks.lead_ins, tracks.lengths))
    rows = torch.arange(first + 1, min(end, first + _STEPS))

    def positions(values: Tensor) -> list[list[float | None]]:
        plain = values[:, dataset.system.position].tolist()
        return [[float(f"{value:.10g}") if math.isfinite(value) else None for value in row] for row in plain]

    return {
        "track": track,
        "truth": positions(dataset.tracks.states[rows]),
        "readings": positions(measurements[rows]),
        "estimates": {name: positions(x[rows - ahead]) for name, x in states.items()},
    }
