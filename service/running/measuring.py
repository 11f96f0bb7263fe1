"""Measures nights from the store. A backlog is shared among worker processes."""

import logging
from collections.abc import Generator, Iterable
from dataclasses import dataclass
from datetime import date
from functools import partial
from itertools import islice
from pathlib import Path

from ingest.nights import night_bounds_ns
from ingest.samples import Flag
from ingest.store.arrivals import Arrival
from ingest.store.store import SampleStore
from service.analysis.day import day_period_ns, has_daylight
from service.analysis.night import Earlier, MeasuredNight, prepare, unmeasured
from service.analysis.offsets import widest_offset_ns
from service.analysis.sun import dark_bounds_ns
from service.analysis.traces import DOOR_MARGIN_NS, HELD_NS, UnfitDataError
from service.analysis.workers import Outcome, Paused, Workers
from service.plant.loading import Plant

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DueNight:
    """`arrival` is noted before reading, so that samples which arrive meanwhile cause another run."""

    night: date
    period_ns: tuple[int, int]
    arrival: Arrival


@dataclass(frozen=True)
class FromStore:
    measured: MeasuredNight
    unseen_tags: list[str]


class Measurer:
    def __init__(self, workers: Workers, root: Path, backlog: Iterable[DueNight]) -> None:
        """The nights of the `backlog` are begun before they are asked for."""
        self._workers, self._root, self._backlog = workers, root, iter(backlog)
        self._begun: dict[DueNight, Paused[Earlier | None, FromStore | None]] = {}

    def measure(self, due: DueNight, earlier: Earlier | None) -> Outcome[FromStore | None]:
        """Workers go on with it until the outcome is asked for. That is None if the night has no samples."""
        for one in islice(self._backlog, max(2 * self._workers.size - len(self._begun), 0)):
            self._begun[one] = self._workers.begin(_measure, self._root, one)
        paused = self._begun.pop(due, None) or self._workers.begin(_measure, self._root, due)
        return paused.resume(earlier)


def _measure(plant: Plant, root: Path, due: DueNight) -> Generator[None, Earlier | None, FromStore | None]:
    """A night that trips the method must not hold up those after it."""
    store, night, (start_ns, end_ns) = SampleStore(root), due.night, due.period_ns
    whole_ns, margin_ns = night_bounds_ns(night, plant.zone), max(DOOR_MARGIN_NS, widest_offset_ns(plant))
    read_ns = max(start_ns - margin_ns, whole_ns[0]), min(end_ns + margin_ns, whole_ns[1])
    if not (samples := plant.former.under_todays_tags(store.read(*read_ns))):
        yield
        return None
    sunset_ns, finish = dark_bounds_ns(plant, night)[0], None
    by_day = plant.focus_tags or has_daylight(
        plant, night, store.read(whole_ns[0], sunset_ns, plant.temperature_tags[:20])
    )
    day = plant.former.under_todays_tags(store.read(*day_period_ns(plant, night))) if by_day else None
    last_before = partial(store.last_before, start_ns=sunset_ns - HELD_NS, end_ns=sunset_ns)
    try:
        finish = prepare(plant, night, samples, None, last_before, day)
        measured = finish((yield))
    except (ArithmeticError, LookupError, ValueError) as error:
        log.exception("The night of %s could not be measured.", night)
        text = f"The night of {night} could not be worked out ({type(error).__name__}). Report this, with the log."
        store.losses.note("history", f"{night}/failed", text)
        measured = unmeasured(plant, night, None, UnfitDataError(text))
        if not finish:
            yield
    nightly = plant.temperature_tags + plant.other_tags  # a focus tag may well be silent all night
    return FromStore(measured, [t for t in nightly if t not in samples or not (samples[t].flag == Flag.GOOD).any()])
