"""The one way from samples to a diagnosis. `analyze` feeds it from files, and `serve` from the store."""

import logging
import pickle
import time
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial
from itertools import islice, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, Protocol, TypeVar

from heatloss.account.hours import Hours
from heatloss.day.balance import DayBalance
from heatloss.night.measurement import Measurement
from heatloss.plant_diagnoser import PlantDiagnoser
from ingest.nights import night_bounds_ns
from ingest.samples import Samples, merge
from ingest.store.store import SampleStore
from messages import Message
from service.pipeline.day import has_daylight
from service.pipeline.night import Earlier, MeasuredNight, prepare, unmeasured
from service.pipeline.traces import DOOR_MARGIN_NS, HELD_NS, UnfitDataError, dark_bounds_ns, within
from service.pipeline.workers import PendingResult, Workers
from service.plant.loading import Plant

log = logging.getLogger(__name__)


class _NightSamples(Protocol):
    """Where one night's samples are. It is sent to a worker, which reads them."""

    @property
    def night(self) -> date | None:
        """None for a run without a date."""

    @property
    def source(self) -> str | None:
        """The file of such a run."""

    def read(self, plant: Plant, dropped: Counter[str]) -> Samples:
        """From noon to noon."""

    def read_night_before(self, plant: Plant) -> Samples: ...

    def last_before(self, tags: Collection[str], start_ns: int, end_ns: int) -> Samples:
        """Each tag's last sample in this period."""


S = TypeVar("S", bound=_NightSamples)


@dataclass(frozen=True)
class StoredSamples:
    night: date
    root: Path
    source: None = None

    def read(self, plant: Plant, dropped: Counter[str]) -> Samples:
        return plant.former.under_todays_tags(SampleStore(self.root).read(*night_bounds_ns(self.night, plant.zone)))

    def read_night_before(self, plant: Plant) -> Samples:
        return replace(self, night=self.night - timedelta(1)).read(plant, Counter())

    def last_before(self, tags: Collection[str], start_ns: int, end_ns: int) -> Samples:
        return SampleStore(self.root).last_before(tags, start_ns, end_ns)


class NightFindings(NamedTuple):
    """What the diagnosis takes of a night, and of the day before it."""

    measurement: Measurement | None = None
    day: DayBalance | None = None
    hours: Hours | None = None


class MethodError(UnfitDataError):
    """A night has tripped the method. It must not hold up those after it."""


@dataclass(frozen=True)
class NightOutcome:
    """`measured` is None if the night has no samples."""

    measured: MeasuredNight | None
    unseen_tags: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)


def measure_in_order(
    nights: Iterable[S], workers: Workers, earlier: Earlier | None = None
) -> Generator[tuple[S, NightOutcome], None, None]:
    """Workers go on with the next nights while the caller is busy with one. `earlier` is of the night before the first.

    Most of a night needs no other. For the rest, its worker waits for the file that the night before leaves.
    """
    with TemporaryDirectory(prefix="troughwatch-", ignore_cleanup_errors=True) as scratch:
        _leave(earlier, Path(scratch, "0"))
        handovers = pairwise(Path(scratch, str(number)) for number in range(10**9))
        begun = ((night, workers.run(_measure, night, *next(handovers))) for night in nights)
        waiting: deque[tuple[S, PendingResult[NightOutcome]]] = deque(islice(begun, 1))
        while waiting:
            waiting.extend(islice(begun, min(2 * workers.size + 1 - len(waiting), 2)))
            night, outcome = waiting.popleft()
            yield night, outcome()


def add_to_diagnosis(diagnoser: PlantDiagnoser, plant: Plant, night: date | None, found: NightFindings) -> None:
    """A plant file that still has examples gets no verdicts and no account."""
    if plant.file.examples:
        found = NightFindings(None, found.day, None)
    diagnoser.add(night, *found)


def _measure(plant: Plant, night: _NightSamples, from_before: Path, for_next: Path) -> NightOutcome:
    dropped = Counter[str]()
    measured = None
    try:
        if not (samples := night.read(plant, dropped)):
            return NightOutcome(None)
        measured = _measured(plant, night, samples, partial(_wait_for, from_before))
    finally:
        lends = night.night and measured and measured.measurement
        _leave(Earlier.of(night.night, lends) if night.night and lends else _wait_for(from_before), for_next)
    return NightOutcome(measured, _unseen_tags(plant, night.night, samples), dropped)


def _measured(
    plant: Plant, own: _NightSamples, samples: Samples, earlier: Callable[[], Earlier | None]
) -> MeasuredNight:
    night = own.night
    day = None
    last_before = None
    if night:
        sunset_ns = dark_bounds_ns(plant, night)[0]
        last_before = partial(own.last_before, start_ns=sunset_ns - HELD_NS, end_ns=sunset_ns)
        if plant.focus_tags or not plant.field.loops or has_daylight(plant, night, samples):
            day = merge([own.read_night_before(plant), samples])
    try:
        finish = prepare(plant, night, samples, own.source, last_before, day)
        return finish(earlier())
    except (ArithmeticError, LookupError, ValueError) as error:
        log.exception("The night of %s could not be measured.", night or own.source)
        text = Message("The night of {night} could not be worked out ({error}). Report this, with the log.")
        problem = MethodError(text.format(night=night or own.source, error=type(error).__name__))
        return unmeasured(plant, night, own.source, problem)


def _unseen_tags(plant: Plant, night: date | None, samples: Samples) -> list[str]:
    """Without a good sample in the dark, or near it. A focus tag may well be silent all night."""
    if not night:
        return []
    sunset_ns, sunrise_ns = dark_bounds_ns(plant, night)
    near = within(samples, sunset_ns - DOOR_MARGIN_NS, sunrise_ns + DOOR_MARGIN_NS)
    return [tag for tag in plant.temperature_tags + plant.other_tags if tag not in near or near[tag].flag.all()]


def _leave(earlier: Earlier | None, path: Path) -> None:
    path.with_suffix(".new").write_bytes(pickle.dumps(earlier))
    path.with_suffix(".new").replace(path)


def _wait_for(path: Path) -> Earlier | None:
    while not path.exists():
        path.parent.stat()  # raises once the caller has given up
        time.sleep(0.002)
    earlier: Earlier | None = pickle.loads(path.read_bytes())
    return earlier
