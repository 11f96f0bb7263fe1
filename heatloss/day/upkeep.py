"""What people did to a loop's valve or mirrors, or measured on them."""

from dataclasses import dataclass
from datetime import date
from typing import Literal

Work = Literal["valve_trimmed", "washed", "reflectometer_read", "mirrors_repaired", "drive_repaired"]
OF_COLLECTORS: tuple[Work, ...] = ("mirrors_repaired", "drive_repaired")


@dataclass(frozen=True)
class Upkeep:
    """`cleanliness` is a reflectometer's reading, over that of a clean mirror."""

    day: date
    loop: str
    work: Work
    cleanliness: float | None = None
    collector: int | None = None  # counted from 1; None for all of the loop's
