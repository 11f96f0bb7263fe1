"""Units as exports write them."""

import re
import unicodedata
from functools import lru_cache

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
TEMPERATURES, FLOWS, SPEEDS = (
    ("C", "K", "F"),
    ("kg/s", "kg/h", "t/h", "klb/h", "m3/h", "l/s", "l/min", "gpm"),
    ("m/s", "km/h", "mph"),
)
ANY_DEGREES = ("°", "deg")  # of temperature or of angle


@lru_cache(maxsize=4096)
def unit_of(text: str) -> str | None:
    """As the plant file spells it; one that the plant file has not, in lower case. None for what is no unit."""
    plain = re.sub(r"[\s_()\[\]]", "", unicodedata.normalize("NFKC", text[:40]).casefold())
    known = next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, plain)), None)
    return known or (plain if re.fullmatch(_OTHERS, plain) else None)
