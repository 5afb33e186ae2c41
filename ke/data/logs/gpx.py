"""GPX tracks. Each segment is a track, and each point a row."""

import datetime
import re
from functools import cached_property

import gpxpy
import gpxpy.gpx

from ke.data.logs import limits
from ke.data.logs.fixes import Fix, Fixes
from ke.data.logs.names import shown
from ke.errors import InputError

_FIELDS = {"lat": "latitude", "lon": "longitude", "ele": "elevation", "sat": "satellites"}
_FIELDS |= {"hdop": "horizontal_dilution", "vdop": "vertical_dilution", "pdop": "position_dilution"}
_FIELDS |= {"speed": "speed", "course": "course"}


def is_gpx(data: bytes) -> bool:
    return re.match(rb"(?s)\s*(<[?!].*?>\s*)?<gpx[\s>]", data[:10_000]) is not None


class GPX(Fixes):
    header = ["track", "time", *_FIELDS]  # noqa: RUF012

    @cached_property
    def document(self) -> gpxpy.gpx.GPX:
        if re.search("<!(DOCTYPE|ENTITY)", self.text):  # entities can make a small file huge
            raise InputError(f"{self.name} declares a document type, which GPX has no use for: delete that line")
        limits.check_rows(self.name, self.text.count("<trkpt"))
        try:
            return gpxpy.parse(self.text.lstrip())
        except (gpxpy.gpx.GPXException, ValueError, OverflowError, RecursionError) as error:
            cause = " ".join(str(error).removeprefix("Error parsing XML: ").split())
            raise InputError(f"{self.name} cannot be read as GPX, and may be cut off: {shown(cause)}") from None

    def fixes(self) -> dict[int, Fix]:
        segments = [segment for track in self.document.tracks for segment in track.segments]
        points = [(number, point) for number, segment in enumerate(segments, 1) for point in segment.points]
        if not points:
            raise InputError(f"{self.name} has no track points: routes and waypoints are no measurements")
        fixes = {row: self._fix(*pair) for row, pair in enumerate(points, 1) if pair[1].time}
        if not fixes:
            raise InputError(f"{self.name} has no point with a time that can be read, such as 2024-01-31T13:45:10Z")
        if lacking := len(points) - len(fixes):
            self.remarks = [f"Skipped {lacking} points of {self._file.name} that have no time."]
        return fixes

    def _fix(self, segment: int, point: gpxpy.gpx.GPXTrackPoint) -> Fix:
        assert point.time
        time = point.time if point.time.tzinfo else point.time.replace(tzinfo=datetime.UTC)
        values = {name: getattr(point, field) for name, field in _FIELDS.items()}
        lost = {"lat": None, "lon": None} if point.type_of_gpx_fix == "none" else {}
        return values | lost | {"track": f"{self._file.stem} {segment}", "time": time.isoformat()}
