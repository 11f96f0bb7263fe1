"""Results to standard output; progress and warnings to standard error. Users' text is never read as markup."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress as Bar
from rich.table import Table
from rich.text import Text

from service.pipeline.progress import Progress

T = TypeVar("T")
PIPED_WIDTH = 160


def _console(stderr: bool) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = PIPED_WIDTH
    return console


out = _console(False)
err = _console(True)


def plain(text: object) -> Text:
    return Text(re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", " ", str(text)))


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A heading that begins with ">" is of numbers, and stands right."""
    table = Table(
        title=plain(title), title_justify="left", title_style="bold", box=None, pad_edge=False, header_style="underline"
    )
    table.min_width = len(title)
    for heading in headings:
        table.add_column(
            plain(heading.lstrip(">")), justify="right" if heading.startswith(">") else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(plain, row))
    if table.row_count:
        out.print(table)
        out.print()


class TerminalProgress(Progress):
    """A bar on a terminal, and one line elsewhere."""

    def track(self, items: Sequence[T], doing: str) -> Iterable[T]:
        if err.is_terminal:
            return _with_bar(items, doing)
        if len(items) > 1:
            err.print(f"{doing}: {len(items)} to do.")
        return items

    def note(self, text: str) -> None:
        err.print(plain(text), soft_wrap=True, style="dim")


def _with_bar(items: Sequence[T], doing: str) -> Iterator[T]:
    """Drawn by this thread alone, so that workers can still be forked."""
    with Bar(console=err, transient=True, auto_refresh=False) as bar:
        task = bar.add_task(doing, total=len(items))
        for item in items:
            yield item
            bar.update(task, advance=1, refresh=True)


class WarningsOnce(logging.Handler):
    """The same warning for fifteen nights is shown once."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self._shown:
            self._shown.add(text)
            err.print(plain(f"Warning: {text}"), soft_wrap=True, style="yellow")
