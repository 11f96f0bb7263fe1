"""Units as exports write them, and their check against the plant file."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from ingest.errors import IngestError, NeedsSettingError
from messages import Message

_DEGREES = r"(?:°|o|deg(?:rees?)?\.?|grados?|grad)?"
_SPELLINGS = {
    "C": rf"{_DEGREES}(?:c|celsius)|摄氏度|°?م",
    "F": rf"{_DEGREES}(?:f|fahrenheit)|华氏度",
    "K": rf"{_DEGREES}(?:k|kelvin)",
    "kg/s": r"kg/s(?:ec)?",
    "kg/h": r"kg/hr?",
    "t/h": r"t(?:ons?|onnes?)?/hr?|tph",
    "klb/h": r"klbs?/hr?|kpph",
    "m3/h": r"m\^?3/hr?",
    "l/s": r"l/s(?:ec)?|lps",
    "l/min": r"l/min|lpm",
    "gpm": r"(?:us)?gpm|gal/min",
    "m/s": r"m/s(?:ec)?|meters/second",
    "km/h": r"km/hr?|kph",
    "mph": r"mph",
    "W/m2": r"w/m\^?2",
}
_OTHERS = r"m?bar[ag]?|[hkm]?pa|psi[ag]?|%|m?v|ma|ohms?|ω|[km]?w|rpm|l/h|m3/s|lbs?/hr?|kn(?:ots)?|°|deg"
TEMPERATURES = ("C", "K", "F")
FLOWS = ("kg/s", "kg/h", "t/h", "klb/h", "m3/h", "l/s", "l/min", "gpm")
SPEEDS = ("m/s", "km/h", "mph")
ANY_DEGREES = ("°", "deg")  # of temperature or of angle


@lru_cache(maxsize=4096)
def unit_of(text: str) -> str | None:
    """As the plant file spells it; one that the plant file has not, in lower case. None for what is no unit."""
    plain = re.sub(r"[\s_()\[\]]", "", unicodedata.normalize("NFKC", text[:40]).casefold())
    known = next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, plain)), None)
    return known or (plain if re.fullmatch(_OTHERS, plain) else None)


@dataclass(frozen=True)
class ExpectedUnit:
    """What the plant file's `key` says of a tag. Samples are stored in the source's units, so all must agree."""

    key: str
    unit: str
    possible: tuple[str, ...]

    def check(self, tag: str, stated: set[str]) -> None:
        stated = stated - {self.unit.lstrip("°").replace("³", "3"), *ANY_DEGREES}
        ours = _shown(self.unit)
        if others := stated.intersection(self.possible):
            raise NeedsSettingError(
                Message(
                    '{tag} is in {others}, and the plant file expects {ours}. Set {key} = "{other_others}", or export '
                    "in {ours} if samples in it are stored already.",
                    tag=tag,
                    others=_shown(min(others)),
                    ours=ours,
                    key=self.key,
                    other_others=min(others),
                ),
                {self.key: min(others)},
            )
        if stated and self.key == "temperature_unit":  # a row of units may give the whole table's
            raise IngestError(
                Message(
                    "{tag} is in {stated}, and the plant file expects {ours}. Check that it is the right tag, or "
                    "export it in one of {possible}.",
                    tag=tag,
                    stated=min(stated),
                    ours=ours,
                    possible=", ".join(self.possible),
                )
            )


def _shown(unit: str) -> str:
    return f"°{unit}" if unit in ("C", "F") else unit
