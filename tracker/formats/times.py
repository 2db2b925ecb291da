"""Timestamps to Unix seconds."""

import math
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from tracker.config.track import TIME_UNITS, Track
from tracker.core.arrays import Floats
from tracker.formats.payloads import Unusable, brief

# 1e11 s is the year 5138 and 1e11 ms is 1973, so a time's size tells its unit.
_BOUNDS, _UNITS = np.array([1e11, 1e14, 1e17]), np.array([1.0, 1e3, 1e6, 1e9])
_LIMIT = 1e20
_EXACT = 2.0**53  # Past this a float cannot hold a whole number, and dividing would round twice.


class Times:
    """Reads times as one track's `time_unit` and `timezone` say."""

    def __init__(self, track: Track) -> None:
        self.unit = TIME_UNITS[track.time_unit] if track.time_unit else None
        self.zone = ZoneInfo(track.timezone)

    def numbers(self, values: list[Any]) -> Floats | None:
        """The times if all are plain numbers, which is the quick case; else None."""
        try:
            given = np.array(values, float)
        except (ValueError, TypeError, OverflowError):
            return None
        if given.ndim != 1 or not (np.abs(given) < _EXACT).all() or bool in map(type, values):
            return None
        return given / (self.unit or _UNITS[np.searchsorted(_BOUNDS, np.abs(given), "right")])

    def seconds(self, value: Any) -> float:
        """Raises Unusable."""
        if value is None or value == "":
            raise Unusable("bad_time", "the time is missing")
        try:
            given = math.nan if isinstance(value, bool) else float(value)
        except (ValueError, TypeError, OverflowError):
            given = math.nan
        if abs(given) < _LIMIT:
            unit = int(self.unit or _UNITS[np.searchsorted(_BOUNDS, abs(given), "right")])
            return (int(value) if str(value).isdecimal() else given) / unit
        try:
            moment = datetime.fromisoformat(value.strip())
            return (moment if moment.tzinfo else moment.replace(tzinfo=self.zone)).timestamp()
        except (ValueError, AttributeError, TypeError, OverflowError):
            raise Unusable("bad_time", f"{brief(value)} is not a time") from None

    def as_number(self, seconds: float) -> float:
        """What a sensor would send for this time."""
        return seconds * (self.unit or 1.0)
