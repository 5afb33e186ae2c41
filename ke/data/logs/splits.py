"""Dividing tracks into train, validation and test."""

from dataclasses import replace

import numpy as np

from ke.data.logs.log import Log
from ke.data.logs.rows import Rows
from ke.errors import InputError

_FEWEST_TRACKS = 5
_GOLDEN = (5**0.5 - 1) / 2  # its multiples mod 1 spread evenly and cannot line up with a period in the tracks
_FEWEST_PIECES, _MOST_PIECES, _SHORTEST_PIECE, _USUAL_PIECE = 16, 64, 50, 250


def split(log: Log, rows: Rows) -> tuple[Rows, str]:
    """The rows with their `split` set and tracks cut where it changes, and how that was decided."""
    column = log.problem.split
    if not column:
        parts, unit = _divide(rows, [0.6, 0.8])
        how = f"by {log.problem.group if unit == 'group' and log.problem.group else 'track'}, in shares of 60/20/20"
        if unit == "time":
            how = "in time: the first 60% of each track trains, the next 20% validates and the last 20% tests"
    else:
        parts, how = rows.split.copy(), f"by the column {column}"
        for index, name in (0, "train"), (2, "test"):
            if not (parts == index).any():
                raise InputError(f"{log.name}: the column {column} marks no usable row as {name}")
        changes = (np.diff(parts, prepend=0) != 0) & ~rows.first
        if changes.sum() > max(2 * rows.first.sum(), len(rows) / 20):
            cause = "breaks its track into scraps: a split takes whole tracks or long stretches, not single rows"
            log.sheet.refuse(rows.cell[changes & (rows.cell >= 0)][0], column, cause)
        if not (parts == 1).any():
            parts[parts == 0] = _divide(rows.cut(changes)[parts == 0], [0.8])[0]
            how += ", with a fifth of train to validate"
    return replace(rows, split=parts).cut(np.diff(parts, prepend=0) != 0), how


def _divide(rows: Rows, shares: list[float]) -> tuple[np.ndarray, str]:
    """Each row's split, and what it went by: group, track or time, the first that gives each split enough."""
    paired, rank = rows.paired, (np.diff(rows.label, prepend=-1) != 0).cumsum() - 1
    group = np.unique(rows.group, return_inverse=True)[1]
    for unit, index in [("group", group)] * int(group.max() < rank[-1]) + [("track", rank)]:
        places = np.argsort(np.argsort(np.arange(index.max() + 1) * _GOLDEN % 1))
        parts = np.searchsorted(shares, (places + 0.5) / len(places))[index]
        if unit == "group" and len(places) == len(shares) + 1:  # one each, where the shares would leave a split none
            parts = np.argsort(np.argsort(-np.bincount(index, paired), kind="stable"))[index]
        sizes = np.bincount(parts, paired, len(shares) + 1) / max(paired.sum(), 1)
        if (unit == "group" or len(places) >= _FEWEST_TRACKS) and sizes[0] >= 0.3 and sizes.min() >= 0.05:
            return parts, unit
    # A cut falls just before a measurement, so no outage is divided and each part starts with a measurement.
    so_far, total = replace(rows, first=np.diff(rank, prepend=-1) != 0).count(paired)
    return np.searchsorted(shares, (so_far - 0.5) / np.maximum(total, 1)), "time"


def in_pieces(rows: Rows, length: int | None = None) -> Rows:
    """Cuts long training tracks up, since P0 is estimated from track starts and engines run tracks in parallel.

    Each piece has at least `length` measurements. By default they are short enough that there are many.
    """
    complete = rows.paired & ~np.isnan(rows.measurements).any(axis=1)
    so_far, total = rows.count(complete)
    length = length or min(max(_USUAL_PIECE, complete.sum() // _MOST_PIECES), complete.sum() // _FEWEST_PIECES)
    pieces = np.maximum(total // max(length, _SHORTEST_PIECE), 1)
    piece = np.maximum(so_far - 1, 0) * pieces // np.maximum(total, 1)
    return rows.cut(np.diff(piece, prepend=0) > 0)
