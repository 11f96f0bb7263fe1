"""Where the sun stands, and how the rows of collectors see it."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ingest.samples import DAY_NS, Times

Axis = Literal["north-south", "east-west"]
SUNRISE_DEG = -0.833  # the upper edge on the horizon, with refraction
DAYS_1970_TO_J2000 = 10957.5


def elevation_deg(time_ns: Times, latitude_deg: float, longitude_deg: float) -> NDArray[np.float64]:
    return np.asarray(np.degrees(np.arcsin(up_west_south(time_ns, latitude_deg, longitude_deg)[0])))


def across_rows(west: NDArray[np.float64], south: NDArray[np.float64], axis: Axis | float) -> NDArray[np.float64]:
    """The sun's part across the rows: toward the west, or toward the south for rows that lie more east-west.

    A number is the rows' direction, in degrees from north toward east.
    """
    azimuth_deg = {"north-south": 0.0, "east-west": 90.0}[axis] if isinstance(axis, str) else axis
    azimuth = np.radians((azimuth_deg + 135) % 180 - 135)
    return np.asarray(west * np.cos(azimuth) - south * np.sin(azimuth))


def up_west_south(time_ns: Times, latitude_deg: float, longitude_deg: float) -> NDArray[np.float64]:
    """By the Astronomical Almanac's short formulas (Michalsky, Solar Energy 40, 1988), good to 0.01°."""
    days = time_ns / DAY_NS - DAYS_1970_TO_J2000
    anomaly = np.radians(357.528 + 0.9856003 * days)
    longitude = np.radians(280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    obliquity = np.radians(23.439 - 4e-7 * days)
    latitude = np.radians(latitude_deg)
    declination = np.arcsin(np.sin(obliquity) * np.sin(longitude))
    ascension = np.arctan2(np.cos(obliquity) * np.sin(longitude), np.cos(longitude))
    hour_angle = np.radians(280.46062 + 360.98564737 * days + longitude_deg) - ascension
    sine = np.sin(latitude) * np.sin(declination) + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
    south = np.sin(latitude) * np.cos(declination) * np.cos(hour_angle) - np.cos(latitude) * np.sin(declination)
    return np.array([sine, np.cos(declination) * np.sin(hour_angle), south])
