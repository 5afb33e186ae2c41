"""A filter over every track of a log."""

import bisect
import itertools
from dataclasses import replace

import numpy as np
import torch

from ke.data.logs.geodetic import in_metres, origins
from ke.data.logs.log import Log
from ke.data.logs.names import shown
from ke.data.logs.rows import Rows
from ke.errors import InputError, Refused
from ke.filters.dataset import Dataset
from ke.filters.fitted import Fitted
from ke.filters.geodetic import Geodetic
from ke.filters.runner import Runner
from ke.filters.smoother import Smoother

_BATCH = 4_000_000  # entries of P; entire tracks are filtered about that many at a time


def filtered(fitted: Fitted, log: Log, smooth: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each track and time: x, its variances, and the time to the next row. NaN before a track has started."""
    system = fitted.system
    rows = in_metres(log.rows, system.geodetic).started()
    if not len(rows):
        raise InputError(f"no track of {log.name} has a value in every channel and input, so none can start")
    rows = replace(rows, dt=np.where(rows.first, system.dt, rows.dt))
    fitted = replace(fitted, system=system.facing(rows.as_tracks()))
    runner = fitted.runner(_dataset(fitted, rows[:1]))
    smoother = Smoother(fitted) if smooth else None
    results = np.full((log.row_of_cell.max() + 1, 2 * system.n + 1), np.nan)
    starts = np.flatnonzero(rows.first)
    starts = starts[np.unique(starts * system.n**2 // _BATCH, return_index=True)[1]]
    for start, end in itertools.pairwise([*starts, len(rows)]):
        batch = rows[start:end]
        try:
            x, P = fitted.estimates(_dataset(fitted, batch), runner)
        except Refused as refusal:
            raise InputError(f"{_first_failure(fitted, runner, batch, log)}: the filter {refusal.reason}") from None
        if smoother:
            x, P = smoother(_dataset(fitted, batch))
        assert P is not None
        found = np.column_stack([x.numpy(), P.diagonal(dim1=1, dim2=2).numpy(), np.roll(batch.dt, -1)])
        results[log.row_of_cell[batch.cell[batch.cell >= 0]]] = found[batch.cell >= 0]
    if system.geodetic:
        own = log.rows[log.rows.cell >= 0]
        results = Geodetic(system.geodetic, origins(own, system.geodetic)).outward(results)
    return results[:, : system.n], results[:, system.n : -1], results[:, -1]


def _dataset(fitted: Fitted, rows: Rows) -> Dataset:
    unknown = torch.full((1, fitted.system.n), torch.nan, dtype=torch.float64).expand(len(rows), -1)
    return Dataset(fitted.system, fitted.task, replace(rows.as_tracks(), states=unknown))


def _first_failure(fitted: Fitted, runner: Runner, rows: Rows, log: Log) -> str:
    """Engines do not say where a filter failed, so this looks for the fewest rows on which it does."""

    def fails(last: int) -> bool:
        try:
            fitted.estimates(_dataset(fitted, rows[: last + 1]), runner)
        except Refused:
            return True
        return False

    row = bisect.bisect_left(range(len(rows) - 1), True, key=fails)
    place = log.sheet.place(rows.cell[row:][rows.cell[row:] >= 0][0])
    return f"{place}, track {shown(log.labels[rows.label[row]])}" if log.problem.track else place
