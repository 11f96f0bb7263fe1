"""Lets one stage of the work run ahead of the next, on another core."""

from collections.abc import Generator
from concurrent.futures import wait
from typing import TypeVar

from tof.threads import started

T = TypeVar("T")


def ahead(items: Generator[T, None, None]) -> Generator[T, None, None]:
    """The same items, each made while the one before is in use. None of them may be None."""

    def take() -> T | None:
        return next(items, None)

    coming = started(take)
    try:
        while (item := coming.result()) is not None:
            coming = started(take)
            yield item
    finally:
        wait([coming])
        items.close()
