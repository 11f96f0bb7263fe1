"""Numbers with no more digits than they deserve."""

from math import floor, log10

from messages import Message

DASH = "–"


def with_interval(value: float | None, u95: float | None, unit: str = "") -> Message:
    """To the interval's second digit, or its first if that is 3 or more."""
    behind = f" {unit}" if unit else ""
    if value is None or not u95:
        return Message(DASH) if value is None else Message("{value:,.0f}" + behind, value=value)
    digits = -floor(log10(u95 / 3))
    value, spec = round(value, digits), f",.{max(digits, 0)}f"
    sign = "−" if value < 0 else ""
    template = f"{sign}{{value:{spec}}} ± {{u95:{spec}}}{behind}"
    return Message(template, value=abs(value), u95=round(u95, digits))


def significant(value: float, digits: int = 2) -> Message:
    decimals = digits - 1 - floor(log10(abs(value))) if value else 0
    template = f"{{value:,.{max(decimals, 0)}f}}"
    return Message(template, value=round(value, decimals))
