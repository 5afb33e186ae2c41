"""Writing estimates as a GPX track."""

import datetime
from pathlib import Path

import gpxpy.gpx
import numpy as np

from ke.data.logs.gpx import GPX
from ke.data.logs.log import Log
from ke.data.logs.sheet import Source

_DECIMALS = 9  # a tenth of a millimetre
_SINCE_1970 = 1e8, 1e10  # in seconds. Smaller times count from a start of the log's own


def write_gpx(path: Path, log: Log, source: Source, positions: np.ndarray) -> None:
    """`positions` has a latitude and a longitude for each row of the sheet. A GPX file keeps all else that it holds."""
    positions = positions.round(_DECIMALS)
    if len(log.sheet.files) == 1 and isinstance(source, GPX):
        document = source.document
        points = list(document.walk(only_points=True))
        for row, position in zip(log.sheet.rows.tolist(), positions.tolist(), strict=True):
            if not np.isnan(position).any():
                points[row - 1].latitude, points[row - 1].longitude = position
        document.bounds = None
    else:
        document = _new(log, positions[log.rows.cell])
    path.write_text(document.to_xml(), encoding="utf-8")


def _new(log: Log, positions: np.ndarray) -> gpxpy.gpx.GPX:
    document, seconds = gpxpy.gpx.GPX(), log.times.ticks / (log.times.per_second or np.nan)
    for first, label, position, time in zip(log.rows.first, log.rows.label, positions.tolist(), seconds, strict=True):
        if first:
            document.tracks.append(gpxpy.gpx.GPXTrack("".join(filter(str.isprintable, log.labels[label]))))
            document.tracks[-1].segments.append(gpxpy.gpx.GPXTrackSegment())
        date = datetime.datetime.fromtimestamp(time, datetime.UTC) if _SINCE_1970[0] < time < _SINCE_1970[1] else None
        if not np.isnan(position).any():
            document.tracks[-1].segments[0].points.append(gpxpy.gpx.GPXTrackPoint(position[0], position[1], time=date))
    return document
