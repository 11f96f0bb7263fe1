"""Single receivers, as a camera names them."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isnan

import numpy as np

from heatloss.diagnosis.findings.places import receivers_between
from heatloss.diagnosis.results import ReceiverRange
from tof.arrays import Bools, Floats, Ints
from tof.media.field import Loop


@dataclass(frozen=True)
class SeenTube:
    """Collectors count from 1 along the flow, and receivers from 1 within their collector."""

    collector: int
    receiver: int
    glass_c: float | None = None

    def __post_init__(self) -> None:
        if self.glass_c is not None and not -60 <= self.glass_c <= 700:
            raise ValueError(f"a glass at {self.glass_c:g} °C cannot be. Give it in °C.")


def outlet_span(loop: Loop) -> str:
    """After the last sensor, where only a camera can see."""
    return f"{loop.sensors[-1].name}-outlet"


def single_spans(loop: Loop) -> list[str]:
    """Every tube lies in one of them."""
    own = sorted((ends, name) for name, ends in loop.stretches.items() if ends[1] == ends[0] + 1)
    return [name for _, name in own] + [outlet_span(loop)] * bool(receivers_of(loop, outlet_span(loop)))


def receivers_of(loop: Loop, span: str | None) -> tuple[ReceiverRange, ...]:
    """Of the whole loop, for None."""
    if span is None:
        return receivers_between(loop, -inf, inf)
    if span == outlet_span(loop):
        return receivers_between(loop, loop.sensors[-1].position_m, inf)
    return receivers_between(loop, *map(loop.position_m, loop.stretches[span])) if span in loop.stretches else ()


def lies_in(tube: SeenTube, loop: Loop, span: str | None) -> bool:
    return any(
        part.collector == tube.collector and part.first_receiver <= tube.receiver <= part.last_receiver
        for part in receivers_of(loop, span)
    )


@dataclass(frozen=True)
class SurveyedTubes:
    """A row for each tube that a survey could judge, in the order of `loop`, which indexes `loops`."""

    loops: tuple[str, ...]
    loop: Ints
    collector: Ints
    receiver: Ints
    failed: Bools
    glass_c: Floats

    @cached_property
    def _rows(self) -> dict[str, slice]:
        edges = np.searchsorted(self.loop, np.arange(len(self.loops) + 1)).tolist()
        return {name: slice(edges[at], edges[at + 1]) for at, name in enumerate(self.loops)}

    def seen_in(self, loop: str, where: tuple[ReceiverRange, ...]) -> Ints:
        """The rows."""
        rows = self._rows.get(loop, slice(0, 0))
        collector, receiver, inside = self.collector[rows], self.receiver[rows], np.zeros(rows.stop - rows.start, bool)
        for part in where:
            inside |= (
                (collector == part.collector) & (receiver >= part.first_receiver) & (receiver <= part.last_receiver)
            )
        return np.asarray(rows.start + np.flatnonzero(inside))

    def failed_among(self, rows: Ints) -> tuple[SeenTube, ...]:
        rows = rows[self.failed[rows]]
        columns = (values[rows].tolist() for values in (self.collector, self.receiver, self.glass_c))
        return tuple(
            SeenTube(c, r, None if isnan(glass_c) else glass_c) for c, r, glass_c in zip(*columns, strict=True)
        )
