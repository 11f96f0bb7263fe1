"""A message in the spoken language: from its template and figures, or from English text that was stored.

Results, alerts and remarks are stored in English, also by earlier releases. `told` finds the template of each of
their sentences again. A field of a template holds a figure, unless its name is among NAMES or PHRASES.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from string import Formatter

from heatloss.wording import filled
from service.language.catalogue import Language, catalogue, spoken, translations
from service.language.figures import FIGURE, Local, local

# Users' own text, which is never changed.
NAMES = {"by", "currency", "detail", "loop", "name", "order", "other", "span", "tag", "tags", "unit", "units", "zone"}
PHRASES = {"advice", "cost", "fault", "finding", "places", "range", "since", "size", "state", "title"}
_WITHIN_A_SENTENCE = r"(?:(?!\. [A-Z]).)+?"
LONGEST_LINE = 5000


def _(template: str, /, **figures: object) -> Local:
    return Local(filled(translations(spoken()).gettext(template), _written(template, figures)))


def _n(one: str, many: str, count: int, /, **figures: object) -> Local:
    template = translations(spoken()).ngettext(one, many, count)
    return Local(filled(template, _written(many, {"count": f"{count:,}", **figures})))


def reworded(template: str, texts: Mapping[str, str]) -> Local:
    """`texts` are its fields as English writes them."""
    fields = {name: _field(name, one) for name, one in texts.items()}
    return Local(filled(translations(spoken()).gettext(template), fields))


def _written(template: str, figures: Mapping[str, object]) -> dict[str, str]:
    specs = {name: spec or "" for _literal, name, spec, _how in Formatter().parse(template)}
    return {name: _field(name, figure, specs.get(name, "")) for name, figure in figures.items()}


def _field(name: str, figure: object, spec: str = "") -> str:
    if name in NAMES:
        return str(figure)
    return told(figure) if name in PHRASES and isinstance(figure, str) else local(figure, spec)


def told(english: str | None) -> Local:
    """A sentence that the catalogue lacks stays English."""
    if spoken() == "en" or isinstance(english, Local) or not english:
        return Local(english or "")
    return Local("\n".join(_line(spoken(), line) for line in english.split("\n")))


@dataclass(frozen=True)
class _Known:
    template: str
    pattern: re.Pattern[str]


@lru_cache(maxsize=4096)
def _line(language: Language, line: str) -> str:
    if (
        (items := line.split("; "))[1:]
        and ". " not in line
        and not line.endswith(".")
        and line not in catalogue(language)
    ):
        return "; ".join(map(told, items))
    if line.startswith(">"):  # the heading of a column of numbers
        return ">" + told(line[1:])
    parts, rest = [], line
    while rest and len(line) <= LONGEST_LINE:
        matches = ((one, found) for one in _known(language) if (found := one.pattern.match(rest)))
        if best := next(matches, None):
            parts.append(reworded(best[0].template, best[1].groupdict()))
            rest = rest[best[1].end() :].lstrip()
        else:
            sentence, stop, rest = rest.partition(". ")
            parts.append(Local(local(sentence) + stop.strip()))
    return " ".join(parts) or line


@cache
def _known(language: Language) -> list[_Known]:
    """Those that hold another message first, and then the most particular."""
    templates = [message.id for message in catalogue(language) if isinstance(message.id, str) and message.id]
    templates.sort(key=lambda template: (not template.startswith("{title}"), -len(re.sub(r"{.*?}", "", template))))
    return [_Known(template, re.compile(_pattern(template))) for template in templates]


def _pattern(template: str) -> str:
    parts, seen = [], set[str]()
    for literal, name, *_rest in Formatter().parse(template):
        field = _WITHIN_A_SENTENCE if name in NAMES | PHRASES else FIGURE
        parts.append(re.escape(literal) + (f"(?P={name})" if name in seen else f"(?P<{name}>{field})" if name else ""))
        seen |= {name} if name else set()
    return "".join(parts) + ("(?= |$)" if template.endswith((".", ":", "?")) else "$")
