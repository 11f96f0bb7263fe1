"""How a simulated plant is built and instrumented. The default is like Andasol III."""

from dataclasses import dataclass
from functools import cached_property
from string import ascii_uppercase
from typing import Literal

import numpy as np

from service.simulator.thermal import CELL_M, Array, Indices

CROSS_OVER_CELLS = 6


@dataclass(frozen=True)
class Layout:
    subfields: tuple[str, ...] = ("NW", "NE", "SE", "SW")
    collectors: int = 4
    receivers: int = 36  # in each collector
    sensors: Literal["each_and_outlet", "each", "outlet"] = "each_and_outlet"  # "each" is at a collector's middle
    meters: Literal["subfield", "field", "loop"] = "subfield"
    salt: bool = False
    other_make_share: float = 0.0  # of the loops, at the far end of each row
    focus_tags: bool = False
    stations: int = 1

    @cached_property
    def _first_cells(self) -> Indices:
        """Of each collector. One cell of lagged pipe follows each, and a cross-over the first half."""
        number = np.arange(self.collectors)
        return number * (self.receivers + 1) + (CROSS_OVER_CELLS - 1) * (number >= self.collectors / 2)

    @property
    def cells(self) -> int:
        return int(self._first_cells[-1]) + self.receivers + 3

    @cached_property
    def collector_of_cell(self) -> Indices:
        """-1 for lagged pipe."""
        offset = np.arange(self.cells)[:, None] - self._first_cells
        inside = (offset >= 0) & (offset < self.receivers)
        return np.where(inside.any(axis=1), inside.argmax(axis=1), -1)

    @property
    def is_receiver(self) -> Array:
        return np.asarray(self.collector_of_cell >= 0)

    @property
    def collectors_m(self) -> list[list[float]]:
        return [[round(at * CELL_M, 1), round((at + self.receivers) * CELL_M, 1)] for at in self._first_cells.tolist()]

    @cached_property
    def sensors_m(self) -> dict[str, float]:
        middles, outlet = (self._first_cells + self.receivers / 2).tolist(), self.cells - 2
        cells = {"each_and_outlet": [*middles, outlet], "each": middles, "outlet": [outlet]}[self.sensors]
        names = ["OUT"] if self.sensors == "outlet" else ascii_uppercase
        return {name: round(cell * CELL_M, 1) for name, cell in zip(names, cells, strict=False)}

    @cached_property
    def span_of_cell(self) -> Indices:
        """-1 before the first sensor."""
        return np.searchsorted(list(self.sensors_m.values()), (np.arange(self.cells) + 0.5) * CELL_M) - 1

    @cached_property
    def spans(self) -> tuple[str, ...]:
        """The one before the first sensor comes last, so that -1 names it."""
        names = list(self.sensors_m)
        return *(f"{names[at]}-{name}" for at, name in enumerate(names[1:])), f"inlet-{names[0]}"

    @cached_property
    def receivers_in_span(self) -> dict[int, int]:
        spans = [*range(len(self.sensors_m) - 1), -1]
        return {span: int((self.is_receiver * (self.span_of_cell == span)).sum()) for span in spans}
