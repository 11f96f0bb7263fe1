"""What each night, by itself, said of each span. It is the evidence that people see beside a verdict."""

from collections import defaultdict, deque
from collections.abc import Iterable
from datetime import date
from math import isnan

import numpy as np

from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.diagnosis.state_space import EXCESS
from heatloss.results import FLAGGED, LoopFinding, NeighbourBand, Readings, SpanReadings
from tof.arrays import Floats, mean
from tof.field import Field

NIGHTS_KEPT = 60
FEWEST_NEIGHBOURS = 5
BAND = (0.05, 0.95)


class ReadingLog:
    def __init__(self, field: Field) -> None:
        self._field = field
        self._nights = deque[date](maxlen=NIGHTS_KEPT)
        self._steps_w = np.full((NIGHTS_KEPT, *field.positions_m.shape), np.nan, np.float32)  # the newest last

    def add(self, history: SpanHistory) -> None:
        """The smoother reads its whole window anew. Older nights move along with that."""
        window_w = 1000 * history.smoother.nightly_steps_kw()
        self._nights.append(history.smoother.window[-1].night)
        steps_w = np.roll(self._steps_w, -1, axis=0)
        if len(window_w) > 1:
            steps_w += np.nan_to_num(mean(window_w[:-1] - steps_w[-len(window_w) : -1], axis=0))
        steps_w[-len(window_w) :] = window_w
        self._steps_w = steps_w

    def readings(self, history: SpanHistory, ranking: Iterable[LoopFinding], every: bool = False) -> Readings:
        """A night's reading is its sudden change, on top of what the verdict takes the span to have lost before."""
        steps_w = self._steps_w[-len(self._nights) :].astype(float)
        change_w = 1000 * history.steps(EXCESS).mean
        shown = []
        intact = defaultdict[str, list[Floats]](list)
        for row in ranking:
            at = self._field.find_loop(row.loop)
            for span in (span for span in row.spans if span.excess_loss_w is not None):
                first, last = self._field.loops[at].stretches[span.span]
                parts = slice(first + 1, last + 1)
                excess_w = steps_w[:, at, parts].sum(axis=1) + (span.excess_loss_w or 0) - change_w[at, parts].sum()
                if every or span.verdict in FLAGGED or (at, last) in history.repairs:
                    shown.append(SpanReadings(row.loop, span.span, _rounded(excess_w)))
                else:
                    intact[span.span].append(excess_w)
        bands = tuple(_band(name, np.array(intact[name])) for name in sorted(intact.keys() & {s.span for s in shown}))
        return Readings(tuple(self._nights), tuple(shown), bands)


def _band(span: str, excess_w: Floats) -> NeighbourBand:
    """`excess_w` is (loops, nights)."""
    ordered_w = np.sort(excess_w, axis=0)
    count = np.isfinite(excess_w).sum(axis=0)
    low_w, high_w = (ordered_w[np.round(share * (count - 1)).astype(int), np.arange(len(count))] for share in BAND)
    return NeighbourBand(span, *(_rounded(np.where(count >= FEWEST_NEIGHBOURS, w, np.nan)) for w in (low_w, high_w)))


def _rounded(values_w: Floats) -> tuple[float | None, ...]:
    return tuple(None if isnan(value) else round(value, -1) for value in values_w.tolist())
