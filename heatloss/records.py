"""What people saw or did in one span on one day, as the diagnosis takes it in."""

from dataclasses import dataclass
from datetime import date


@dataclass(frozen=True)
class Sighting:
    """A survey or an inspection looked at `seen` tubes of a span. `broken` are those of the `failed` without glass."""

    day: date
    loop: str
    span: str
    seen: int
    failed: int
    broken: int = 0


@dataclass(frozen=True)
class Repair:
    """Tubes were replaced or filled. The counts are the span's after the work, earlier work included."""

    day: date
    loop: str
    span: str
    argon_tubes: int = 0
    still_failed: int = 0  # known to have failed, and not repaired
