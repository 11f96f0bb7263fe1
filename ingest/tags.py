"""Matches the names in the data to the tags of the plant file."""

import difflib
import re
from collections.abc import Collection, Iterable
from functools import lru_cache

from ingest.errors import IngestError
from messages import Message

MOST_UNKNOWN_NAMES = 100_000  # remembered; a shared topic may carry any number
_FOLDER = re.compile(r"[/\\.:|=\]]")
_UNIT = re.compile(r"(?<!\s)\s*(\[[^\[\]]*\]|[(（][^()（）]*[)）]|[°º] ?[CF]|[℃℉])$")


def plain_name(name: str) -> str:
    """A name without spaces around it, a unit behind it or a folder before it."""
    return _FOLDER.split(_UNIT.sub("", name.strip()))[-1].strip()


class TagMatcher:
    """Case, surrounding spaces, a unit and a folder prefix do not count, as long as only one name fits a tag.

    With `wanted` None, every name is its own tag.
    """

    def __init__(self, wanted: Collection[str] | None) -> None:
        self._wanted = None if wanted is None else {tag.casefold(): tag for tag in wanted}
        self._exact = frozenset(self._wanted.values() if self._wanted else ())
        self._claims: dict[str, tuple[int, str]] = {}
        self.fit = lru_cache(MOST_UNKNOWN_NAMES)(self._fit)  # finding the columns' roles asks about each name often
        self.known: dict[str, str | None] = {}

    def _fit(self, name: str) -> tuple[int, str] | None:
        """How loosely the name fits (0 is exactly), and its tag."""
        if name in self._exact:
            return 0, name
        name = name.strip()
        if self._wanted is None:
            return (0, name) if name else None
        if tag := self._wanted.get(name.casefold()):
            return 0, tag
        for whole in dict.fromkeys((name.casefold(), _UNIT.sub("", name).casefold())):
            for start in (0, *(folder.end() for folder in _FOLDER.finditer(whole))):
                if tag := self._wanted.get(whole[start:].strip()):
                    return (1 if start else 0), tag
        return None

    @property
    def takes_all(self) -> bool:
        return self._wanted is None

    def knows(self, name: str) -> bool:
        """Whether the name fits a tag that was asked for."""
        return self._wanted is not None and self.fit(name) is not None

    def match_all(self, names: Iterable[str]) -> list[str | None]:
        names = list(names)
        for name in sorted(
            {name for name in names if name not in self.known}, key=lambda name: (self.fit(name) or (2, ""), name)
        ):
            self.match(name)
        return [self.match(name) for name in names]

    def match(self, name: str) -> str | None:
        if name in self.known:
            return self.known[name]
        tag = None
        if fit := self.fit(name):
            looseness, rival = self._claims.setdefault(fit[1], (fit[0], name.strip()))
            if rival.casefold() == name.strip().casefold():
                tag = fit[1]
            elif looseness >= fit[0]:
                raise IngestError(
                    Message(
                        "both {rival!r} and {name!r} fit the tag {fit}. Write the one you mean in full in the plant "
                        "file.",
                        rival=rival,
                        name=name.strip(),
                        fit=fit[1],
                    )
                )
        if tag or len(self.known) < MOST_UNKNOWN_NAMES:
            self.known[name] = tag
        return tag

    @property
    def units(self) -> dict[str, str]:
        """What stood behind the name of each tag, unless it is a part of the tag."""
        behind = {tag: _UNIT.search(name.strip()) for name, tag in self.known.items() if tag}
        return {
            tag: unit[1]
            for tag, unit in behind.items()
            if unit and (self.takes_all or not tag.casefold().endswith(unit[1].casefold()))
        }

    @property
    def unknown(self) -> list[str]:
        return [name.strip() for name, tag in self.known.items() if tag is None]


def describe_missing(missing: Collection[str], unknown: Collection[str], most: int = 5) -> str:
    """Names the first missing tags, each with the nearest name that was there."""
    folded = {plain_name(name).casefold(): name for name in list(unknown)[:5000]}
    parts = []
    for tag in list(missing)[:most]:
        nearest = difflib.get_close_matches(tag.casefold(), folded, 1, 0.4)
        parts.append(f"{tag} (nearest: {folded[nearest[0]]})" if nearest else tag)
    return ", ".join(parts) + (Message(" and {count} more", count=len(missing) - most) if len(missing) > most else "")
