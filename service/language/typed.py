"""The one reader for numbers that people type, in any country's way."""

import re
from math import inf

from service.errors import UserError
from service.language.messages import _

_PLAIN = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,2})?"
_GROUPED = r"[-+]?[1-9]\d{0,2}([., '\u00a0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?"


def typed_number(text: str, label: str, below: float = inf) -> float:
    """Asks where it could be either of two numbers, as 1.200 can, unless one of them is not `below` the limit."""
    text, readings = text.strip().replace("−", "-"), []
    if len(text) < 40 and re.fullmatch(_PLAIN, text):
        readings.append(text.replace(",", "."))
    if len(text) < 40 and (grouped := re.fullmatch(_GROUPED, text)):
        readings.append(text.replace(grouped[1], "").replace(",", "."))
    numbers = [int(one) if one.lstrip("+-").isdecimal() else float(one) for one in readings]
    if not numbers:
        raise UserError(
            _("{name}: “{detail}” is no number. Write it like 1200 or 37.23.", name=label, detail=text[:60])
        )
    if len(numbers) > 1 and abs(numbers[1]) < below:
        whole, decimal = numbers[1], f"{text}0"
        ask = _(
            "{name}: is {detail} meant as {other} or as {tag}? Write it in one of these two ways.",
            name=label,
            detail=text,
            other=whole,
            tag=decimal,
        )
        raise UserError(ask)
    return numbers[0]
