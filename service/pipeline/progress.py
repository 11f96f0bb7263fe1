"""How long work tells its caller where it is."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

T = TypeVar("T")


class Progress:
    """Says nothing. The command line has its own."""

    def track(self, items: Sequence[T], doing: str) -> Iterable[T]:
        return items

    def note(self, text: str) -> None:
        """A line of a file's report."""


SILENT = Progress()
