"""A message in the spoken language: from its template and figures, or from English text.

Verdicts and alerts are stored as keys and figures. Notes and the alerts of earlier releases are English, and the
packages that read files and sources know no language. `told` finds the template of each of their sentences again,
among those of this release and of all earlier ones. A field holds a figure, unless its name is among NAMES or PHRASES,
or is like `text1`.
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
_ANY_TEXT = re.compile(r"text\d+")
LONGEST_LINE = 5000


def _(template: str, /, **figures: object) -> Local:
    return Local(filled(translations(spoken()).gettext(template), _written(template, figures)))


def _n(one: str, many: str, count: int, /, **figures: object) -> Local:
    template = translations(spoken()).ngettext(one, many, count)
    return Local(filled(template, _written(many, {"count": f"{count:,}", **figures})))


def reworded(template: str, texts: Mapping[str, str]) -> Local:
    """`texts` are its fields as English writes them."""
    return _filled_in(translations(spoken()).gettext(template), texts)


def _filled_in(translation: str, texts: Mapping[str, str]) -> Local:
    return Local(filled(translation, {name: _field(name, one) for name, one in texts.items()}))


def _written(template: str, figures: Mapping[str, object]) -> dict[str, str]:
    specs = {name: spec or "" for _literal, name, spec, _how in Formatter().parse(template)}
    return {name: _field(name, figure, specs.get(name, "")) for name, figure in figures.items()}


def _field(name: str, figure: object, spec: str = "") -> str:
    if isinstance(figure, Local):
        return figure
    if _ANY_TEXT.fullmatch(name):  # another message, unless it is short or quoted, as users' own text is
        text = str(figure)
        return (
            text
            if text.count(" ") < 2 or text.startswith(("'", '"'))
            else text[: -len(text.lstrip())] + told(text.lstrip())
        )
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
    translation: str
    words: str  # its longest run of them, which is quick to look for
    pattern: str


@lru_cache(maxsize=4096)
def _line(language: Language, line: str) -> str:
    if line.startswith(">"):  # the heading of a column of numbers
        return ">" + told(line[1:])
    parts, rest = [], line
    while rest and len(line) <= LONGEST_LINE:
        matches = (
            (one, found) for one in _known(language) if one.words in rest and (found := re.match(one.pattern, rest))
        )
        best, is_list = next(matches, None), "; " in rest and ". " not in rest and not rest.endswith(".")
        if best and not (is_list and best[0].pattern.count(";") < rest.count("; ")):
            parts.append(_filled_in(best[0].translation, best[1].groupdict()))
            rest = rest[best[1].end() :].lstrip()
        elif is_list:
            return " ".join([*parts, "; ".join(map(told, rest.split("; ")))])
        else:  # a sentence that the catalogue lacks, or the place before a message
            unknown, stop, rest = (*re.split("([.:]) ", rest, maxsplit=1), "", "")[:3]
            parts.append(Local(local(unknown) + stop))
    return " ".join(parts) or line


@cache
def _known(language: Language) -> list[_Known]:
    """Those that hold another message first, and then the most particular."""
    messages = (*catalogue(language), *catalogue(language).obsolete.values())
    by_template = {one.id: str(one.string) for one in messages if isinstance(one.id, str) and one.id}
    order = sorted(by_template, key=lambda one: (not one.startswith("{title}"), -len(re.sub(r"{.*?}", "", one))))
    return [_Known(by_template[one], max(re.split(r"{.*?}", one), key=len), _pattern(one)) for one in order]


def _pattern(template: str) -> str:
    parts, seen = [], set[str]()
    for literal, name, *_rest in Formatter().parse(template):
        field = _WITHIN_A_SENTENCE if name in NAMES | PHRASES else ".*?" if _ANY_TEXT.fullmatch(name or "") else FIGURE
        parts.append(re.escape(literal) + (f"(?P={name})" if name in seen else f"(?P<{name}>{field})" if name else ""))
        seen |= {name} if name else set()
    return "".join(parts) + ("(?= |$)" if template.endswith((".", ":", "?")) else "$")
