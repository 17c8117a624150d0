"""Latitude and longitude as metres east and north of an origin, in the azimuthal equidistant projection."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kfengine.errors import InvalidError
from kfengine.kernels.jit import Floats


@cache
def _ellipsoid() -> Any:
    from pyproj import Geod

    return Geod(ellps="WGS84")


def check_fix(fix: list[float]) -> None:
    """NaN is a missing component."""
    latitude, longitude = fix[:2]
    if math.isnan(latitude) != math.isnan(longitude):
        raise InvalidError("value needs both latitude and longitude. Send both, or null for both.", "value")
    if abs(latitude) > 90 or abs(longitude) > 180:
        raise InvalidError(
            f"value takes a latitude within ±90°, then a longitude within ±180°, but got {latitude:g}, "
            f"{longitude:g}. Check their order and units.",
            "value",
        )


class Point(NamedTuple):
    """An origin, in WGS84 degrees. Without an altitude, up counts from zero."""

    latitude: float
    longitude: float
    altitude: float | None = None

    @classmethod
    def of(cls, fix: list[float]) -> "Point | None":
        """Where a first fix puts the origin, if it has a position."""
        known = [float(number) for number in fix if not math.isnan(number)]
        return None if math.isnan(fix[0]) else cls(*known)

    def to_json(self) -> dict[str, float]:
        return {key: value for key, value in self._asdict().items() if value is not None}

    def metres(self, fix: list[float]) -> list[float]:
        bearing, _, distance = _ellipsoid().inv(self.longitude, self.latitude, fix[1], fix[0])
        bearing = math.radians(bearing)
        up = [altitude - (self.altitude or 0.0) for altitude in fix[2:]]
        return [distance * math.sin(bearing), distance * math.cos(bearing), *up]

    def all_metres(self, fixes: Floats) -> Floats:
        """`metres` for each row, to the last bit."""
        return np.array([self.metres(fix) for fix in fixes.tolist()]).reshape(fixes.shape)

    def position(self, metres: list[float]) -> "Point":
        bearing, distance = math.degrees(math.atan2(metres[0], metres[1])), math.hypot(*metres[:2])
        longitude, latitude, _ = _ellipsoid().fwd(self.longitude, self.latitude, bearing, distance)
        return Point(latitude, longitude, *(up + (self.altitude or 0.0) for up in metres[2:]))

    def positions(self, metres: Floats) -> Floats:
        """The latitude and longitude for each row's east and north."""
        (east, north), start = metres.T, np.full((len(metres), 2), [self.longitude, self.latitude]).T
        longitudes, latitudes, _ = _ellipsoid().fwd(
            *start, np.degrees(np.arctan2(east, north)), np.hypot(east, north)
        )
        return np.column_stack([latitudes, longitudes])
