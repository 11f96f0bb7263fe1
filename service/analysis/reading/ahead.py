"""Lets one stage of the work run ahead of the next, on another core."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")


def ahead(items: Generator[T, None, None]) -> Generator[T, None, None]:
    """The same items, each made while the one before is in use. None of them may be None."""
    remaining: Iterator[T | None] = items
    try:
        with ThreadPoolExecutor(1) as worker:
            coming = worker.submit(next, remaining, None)
            while (item := coming.result()) is not None:
                coming = worker.submit(next, remaining, None)
                yield item
    finally:
        items.close()
