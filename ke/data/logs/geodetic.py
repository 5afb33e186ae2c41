"""Latitude and longitude in a log: telling them, and turning them into metres."""

import re
from dataclasses import replace

import numpy as np
import pymap3d

from ke.data.logs.log import Log
from ke.data.logs.names import words_of
from ke.data.logs.problem import NOT_GEODETIC
from ke.data.logs.rows import Rows
from ke.errors import InputError
from ke.filters.geodetic import LIMITS, flattened

_WORDS = r"(gps|gnss)?(lat|latitude)(deg|degrees)?", r"(gps|gnss)?(lon|lng|long|longitude)(deg|degrees)?"
_FARTHEST, _FASTEST = 0.5, 0.08  # in degrees, a usual row and a second; an orbit is a little slower


def is_coordinate(word: str) -> bool:
    return any(re.fullmatch(form, word) for form in _WORDS)


def named_coordinates(names: tuple[str, ...]) -> tuple[int, ...]:
    """The places of the latitude and the longitude, if one name says each."""
    words = list(map(words_of, names))
    found = [[i for i, own in enumerate(words) if any(re.fullmatch(form, word) for word in own)] for form in _WORDS]
    places = tuple(i for own in found for i in own)
    is_clear = len(found[0]) == len(found[1]) == 1 and places[0] != places[1]
    return places if is_clear and not any(word.startswith("rad") for i in places for word in words[i]) else ()


def coordinates(log: Log) -> tuple[int, ...]:
    """The channels that are latitude and longitude in degrees. F, H and a model are written for the log's own units."""
    problem = log.problem
    if problem.geodetic:
        return () if problem.geodetic == NOT_GEODETIC else tuple(map(problem.observed.index, problem.geodetic))
    places = named_coordinates(problem.observed) or named_coordinates(problem.truth[: len(problem.observed)])
    if not places or problem.model or not isinstance(problem.motion, str) or problem.radians:
        return ()
    rows = log.rows[~np.isnan(log.rows.measurements[:, places]).any(axis=1)]
    values, same = rows.measurements[:, places], np.diff(rows.label) == 0
    if not same.any() or (np.median(np.abs(values), axis=0) > LIMITS).any():
        return ()
    # Lateral and longitudinal distances go by these names too.
    move, step = np.median(np.abs(np.diff(values, axis=0))[same]), np.median(log.rows.dt[~log.rows.first])
    return places if move < min(_FARTHEST, _FASTEST * step if log.in_seconds else np.inf) else ()


def settled(log: Log) -> Log:
    """With a problem that says whether it is geodetic, and with each position entire or missing."""
    problem, rows, places = log.problem, log.rows, list(coordinates(log))
    if not places:
        if named_coordinates(problem.observed) and not problem.geodetic:
            log.sheet.remarks.append("The coordinates are taken as they are; for degrees to be metres, set `geodetic`.")
        return replace(log, problem=replace(problem, geodetic=NOT_GEODETIC))
    measurements, truth = rows.measurements.copy(), rows.truth.copy()
    for values, names in (measurements, problem.observed), (truth, problem.truth):
        if len(names) > max(places):
            pair = values[:, places]
            for i, limit, wild in zip(places, LIMITS, (np.abs(pair) > LIMITS).T, strict=True):
                if wild.any():
                    _refuse(log, names[i], values is truth, int(wild.argmax()), limit)
            # Receivers without a fix write 0, 0.
            values[:, places] = np.where((np.isnan(pair).any(axis=1) | ~pair.any(axis=1))[:, None], np.nan, pair)
    own = {
        name for names in (problem.observed, problem.truth, problem.state) for i in places for name in names[i : i + 1]
    }
    geodetic, degrees = tuple(problem.observed[i] for i in places), tuple(n for n in problem.degrees if n not in own)
    problem = replace(problem, geodetic=geodetic, degrees=degrees, origin="arbitrary")
    return replace(log, problem=problem, rows=replace(rows, measurements=measurements, truth=truth))


def _refuse(log: Log, column: str, is_truth: bool, row: int, limit: float) -> None:
    cause = f"is beyond {limit:g} degrees. If it marks no value, list it under `missing`; if it is no degree, set "
    cause += "`geodetic: none`."
    if is_truth and log.problem.truth_file:
        raise InputError(f"the truth for {log.sheet.place(log.rows.cell[row])}: {column} {cause}")
    log.sheet.refuse(log.rows.cell[row], column, cause)


def origins(rows: Rows, places: tuple[int, ...]) -> np.ndarray:
    """For each row, its track's first fix. NaN if it has none."""
    fixes, found = rows.measurements[:, places], np.full((rows.first.sum(), 2), np.nan)
    known = np.flatnonzero(~np.isnan(fixes[:, 0]))
    tracks, firsts = np.unique(rows.track[known], return_index=True)
    found[tracks] = fixes[known[firsts]]
    return found[rows.track]


def in_metres(rows: Rows, places: tuple[int, ...]) -> Rows:
    """North and east of each track's first fix, in the places of the latitude and the longitude."""
    if not places:
        return rows
    origin, measurements, truth = origins(rows, places), rows.measurements.copy(), rows.truth.copy()
    for values in (values for values in (measurements, truth) if values.shape[1] > max(places)):
        east, north, up = pymap3d.geodetic2enu(*values[:, places].T, 0.0, *origin.T, 0.0)
        values[:, places] = np.column_stack(flattened(north, east, up))
    return replace(rows, measurements=measurements, truth=truth)
