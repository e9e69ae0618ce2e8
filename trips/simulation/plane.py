"""The flat map of the simulation: metres east and north of Gothenburg's centre."""

import math

import numpy as np

from ..columns import EARTH_RADIUS_M, Floats

_CENTRE_LAT, _CENTRE_LON = 57.7089, 11.9746
_DEGREE_M = math.radians(EARTH_RADIUS_M)


def to_degrees(east_m: Floats, north_m: Floats) -> tuple[Floats, Floats]:
    lat = _CENTRE_LAT + north_m / _DEGREE_M
    lon = _CENTRE_LON + east_m / (_DEGREE_M * np.cos(np.radians(lat)))
    return lat.round(6), lon.round(6)


def to_metres(lat: Floats, lon: Floats) -> tuple[Floats, Floats]:
    east_m = (lon - _CENTRE_LON) * _DEGREE_M * np.cos(np.radians(lat))
    return east_m, (lat - _CENTRE_LAT) * _DEGREE_M
