"""Latitude and longitude on WGS 84, and metres north and east of a track's first fix.

The plane touches the Earth at that fix, and a point is projected onto it from near the far side, which keeps angles and
never folds. The functions are in the filter language, for the C export, and the NumPy export holds a copy of this file.
"""

import numpy as np

from ke.filters.protocol import Array
from ke.filters.tracker import Frame

LIMITS = 90.0, 360.0  # of a latitude and a longitude


def shape_of_earth() -> tuple[float, float, float]:
    """Its radius at the equator, its squared eccentricity, and how far below the plane the rays meet."""
    return 6378137.0, 0.00669437999014132, 12.7e6


def flattened(north: Array, east: Array, up: Array) -> tuple[Array, Array]:
    depth = shape_of_earth()[2]
    return north * depth / (depth + up), east * depth / (depth + up)


def in_meridian(latitude: Array) -> tuple[Array, Array, Array, Array]:
    """A point's distances from the axis and from the equator's plane, and its latitude's cosine and sine."""
    radius, eccentricity, _ = shape_of_earth()
    cosine, sine = np.cos(np.radians(latitude)), np.sin(np.radians(latitude))
    normal = radius / np.sqrt(1 - eccentricity * sine * sine)
    return normal * cosine, normal * (1 - eccentricity) * sine, cosine, sine


def metres(point: Array, origin: Array) -> Array:
    """(latitude, longitude) -> (north, east), along the first axis."""
    (out, high, _, _), (own_out, own_high, cosine, sine) = in_meridian(point[0]), in_meridian(origin[0])
    turn = np.radians(point[1] - origin[1])
    x, z = out * np.cos(turn) - own_out, high - own_high
    return np.array(flattened(cosine * z - sine * x, out * np.sin(turn), cosine * x + sine * z))


def degrees(point: Array, origin: Array) -> Array:
    """The way back, to where the ray leaves the ellipsoid. The longitude runs from -180 to 180."""
    (radius, eccentricity, depth), (out, high, cosine, sine) = shape_of_earth(), in_meridian(origin[0])
    x, y, z = out - sine * point[0], point[1], high + cosine * point[0]
    dx, dz, stretch = x - out + depth * cosine, z - high + depth * sine, 1 / (1 - eccentricity)
    a, b = dx * dx + y * y + stretch * dz * dz, x * dx + y * y + stretch * z * dz
    c = x * x + y * y + stretch * z * z - radius * radius
    back = c / (b + np.sqrt(b * b - a * c))
    x, y, z = x - back * dx, y - back * y, z - back * dz
    longitude = origin[1] + np.degrees(np.arctan2(y, x))
    latitude = np.degrees(np.arctan2(stretch * z, np.sqrt(x * x + y * y)))
    return np.array([latitude, longitude - 360 * np.floor(longitude / 360 + 0.5)])


class Geodetic(Frame):
    """For measurements and states that hold the latitude and the longitude in these two places."""

    def __init__(self, places: tuple[int, ...], origin: Array | None = None) -> None:
        self.places, self.origin = list(places), np.full(2, np.nan) if origin is None else origin

    def fault(self, values: Array) -> str | None:
        wild = (np.abs(values[..., self.places]) > LIMITS).any()
        return (
            f"expected a latitude at {self.places[0]} and a longitude at {self.places[1]}, in degrees" if wild else None
        )

    def placed(self, values: Array) -> Frame:
        fixes = np.atleast_2d(values)[:, self.places]
        fixes = fixes[~np.isnan(fixes).any(axis=1)]
        return Geodetic(tuple(self.places), fixes[0]) if len(fixes) and np.isnan(self.origin).any() else self

    def inward(self, values: Array) -> Array:
        return self._changed(values, metres(values[..., self.places].T, self.origin.T))

    def outward(self, values: Array) -> Array:
        return self._changed(values, degrees(values[..., self.places].T, self.origin.T))

    def _changed(self, values: Array, coordinates: Array) -> Array:
        values = values.copy()
        values[..., self.places] = coordinates.T
        return values
