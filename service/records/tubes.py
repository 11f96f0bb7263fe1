"""The one record of each tube, from all surveys, inspections and repairs; and how often a camera bore us out."""

import datetime
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

from heatloss.diagnosis.posterior.transitions import Repair, Sighting
from heatloss.results import FLAGGED
from heatloss.survey import SEEN_SHARE, SeenTube, SurveyedTubes, lies_in, receivers_of, single_spans
from service.plant.loading import Plant
from service.storage.inspections import CLEARING, CONFIRMING, REPAIRS, Finding, Inspection
from tof.field import Field, Loop

# The one record of each tube: its state from all surveys, inspections and repairs, in their order.
#
# The work list, the outage plan, the sheet, the report and the diagnosis all read it.

TubePlace = tuple[int, int]  # a collector, and a receiver in it


@dataclass(frozen=True)
class DatedSurvey:
    date: datetime.date
    tubes: SurveyedTubes


@dataclass(frozen=True)
class KnownTubes:
    """The failed tubes that people know of in one span."""

    named: tuple[SeenTube, ...] = ()
    count: int = 0  # that are still to be replaced, named or not
    confirmed: bool = False  # it holds some, even if nobody has counted them


@dataclass(frozen=True)
class RepairCount:
    """The failed tubes that people knew of in a span, before a repair and after it."""

    before: int = 0
    left: int = 0


@dataclass
class LoopTubes:
    """Counts are by the name of a stretch. A record without a place counts for the whole loop."""

    loop: Loop
    failed: dict[TubePlace, SeenTube] = field(default_factory=dict)
    records: list[Sighting | Repair] = field(default_factory=list)  # what the diagnosis is told, oldest first
    found_on: dict[str, datetime.date] = field(default_factory=dict)  # the last day with a find, repaired or not
    repairs: dict[tuple[int, str], RepairCount] = field(default_factory=dict)  # by record and span
    _broken: set[TubePlace] = field(default_factory=set)
    _argon: set[TubePlace] = field(default_factory=set)
    _unnamed: Counter[str] = field(default_factory=Counter)  # negative: so many of the named ones were replaced
    _unnamed_argon: Counter[str] = field(default_factory=Counter)
    _uncounted: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, loop: Loop, surveys: Sequence[DatedSurvey], inspections: Sequence[Inspection]) -> "LoopTubes":
        """Both come oldest first. On one day, the inspection is taken to follow the survey."""
        tubes = cls(loop)
        events: list[DatedSurvey | Inspection] = [*surveys, *(seen for seen in inspections if seen.is_of_receivers)]
        for seen in sorted(events, key=lambda seen: seen.date):
            if isinstance(seen, DatedSurvey):
                tubes._survey(seen)
            elif seen.finding in CONFIRMING:
                tubes._find(seen)
            elif seen.finding in CLEARING:
                tubes._clear(seen)
            elif seen.finding in REPAIRS and not is_no_repair(seen):
                tubes._repair(seen, whole=seen.closes_span)
        return tubes

    @property
    def named(self) -> tuple[SeenTube, ...]:
        return tuple(self.failed[place] for place in sorted(self.failed))

    @property
    def spans(self) -> list[str]:
        """Those with a known failure."""
        return [span for span in dict.fromkeys([*single_spans(self.loop), *self.found_on]) if self._own(span).confirmed]

    def known(self, span: str) -> KnownTubes:
        return self._gathered([own for own in self.spans if self._holds(span, own)])

    def shared_among(self, spans: Iterable[str]) -> dict[str, KnownTubes]:
        """Each failed tube counts once, for the shortest of these spans that holds it."""
        spans = sorted(spans, key=self._size)
        parts = defaultdict[str, list[str]](list)
        for own in self.spans:
            fitting = [span for span in spans if self._holds(span, own)]
            parts[next(iter(fitting or [span for span in spans if self.loop.overlap(span, own)]), "")].append(own)
        return {span: self._gathered(parts[span]) for span in spans}

    def last_find(self, span: str) -> datetime.date | None:
        return max((day for own, day in self.found_on.items() if self.loop.overlap(span, own)), default=None)

    def _own(self, span: str) -> KnownTubes:
        named = tuple(t for t in self.named if lies_in(t, self.loop, span)) if span in single_spans(self.loop) else ()
        count = max(len(named) + self._unnamed[span], 0)
        return KnownTubes(named * bool(count), count, bool(count) or span in self._uncounted)

    def _gathered(self, spans: list[str]) -> KnownTubes:
        parts = [self._own(span) for span in spans]
        return KnownTubes(sum((one.named for one in parts), ()), sum(one.count for one in parts), bool(parts))

    def _holds(self, outer: str, inner: str) -> bool:
        ends = self.loop.stretches
        if outer not in ends or inner not in ends:
            return outer == inner
        return ends[outer][0] <= ends[inner][0] and ends[inner][1] <= ends[outer][1]

    def _size(self, span: str) -> int:
        """In tubes."""
        if where := receivers_of(self.loop, span):
            return sum(part.last_receiver - part.first_receiver + 1 for part in where)
        start_m, end_m = map(self.loop.position_m, self.loop.stretches.get(span, (0, 0)))
        return self.loop.receivers_in(start_m, end_m)

    def _in(self, places: Iterable[TubePlace], span: str | None) -> set[TubePlace]:
        return {place for place in places if lies_in(SeenTube(*place), self.loop, span)}

    def _spans_of(self, seen: Inspection) -> list[str]:
        """The single ones that it speaks of."""
        spans = [span for span in single_spans(self.loop) if not seen.span or self._holds(seen.span, span)]
        return [span for span in spans if not seen.tubes or self._in(_places(seen.tubes), span)]

    def _forget_counts(self, span: str) -> None:
        self._unnamed.pop(span, None)
        self._uncounted.discard(span)

    def _saw(self, day: datetime.date, span: str, seen: int, found: bool) -> None:
        known = self._own(span)
        if found:
            self.found_on[span] = day
        if span in self.loop.stretches:
            broken = len(self._broken & set(_places(known.named)))
            self.records.append(Sighting(day, self.loop.name, span, seen, max(known.count, known.confirmed), broken))

    def _survey(self, survey: DatedSurvey) -> None:
        """Argon warms a glass nearly as air does, so filled tubes are no find."""
        whole = True
        for span in single_spans(self.loop):
            rows = survey.tubes.seen_in(self.loop.name, receivers_of(self.loop, span))
            whole &= (enough := len(rows) >= max(SEEN_SHARE * self._size(span), 1))
            if not len(rows):
                continue
            hot = [one for one in survey.tubes.failed_among(rows) if (one.collector, one.receiver) not in self._argon]
            hot = sorted(hot, key=lambda one: inf if one.glass_c is None else one.glass_c)[self._unnamed_argon[span] :]
            for place in zip(survey.tubes.collector[rows].tolist(), survey.tubes.receiver[rows].tolist(), strict=True):
                self.failed.pop(place, None)
            self.failed |= zip(_places(hot), hot, strict=True)
            self._unnamed[span] = max(self._unnamed[span] - len(hot), 0) if hot else self._unnamed[span]
            if enough:
                self._forget_counts(span)
            self._saw(survey.date, span, len(rows), bool(hot))
        for span in set(self.found_on) - set(single_spans(self.loop)) if whole else ():
            self._forget_counts(span)

    def _find(self, seen: Inspection) -> None:
        new = set(_places(seen.tubes)) - self.failed.keys()
        spans = self._spans_of(seen)
        self.failed |= zip(_places(seen.tubes), seen.tubes, strict=True)
        self._broken |= set(_places(seen.tubes)) if seen.finding == "broken_glass" else set()
        if seen.tubes and spans:
            for span in (span for span in spans if self._unnamed[span] > 0):
                self._unnamed[span] = max(self._unnamed[span] - len(self._in(new, span)), 0)
            if (more := (seen.receivers or 0) - len(set(_places(seen.tubes)))) > 0:
                self._unnamed[spans[0]] = more
        else:
            spans = list(counts := self._counts_by_span(seen))
            for span, count in counts.items():
                if count:
                    self._unnamed[span] = max(count - len(self._in(self.failed, span)), 0)
                else:
                    self._uncounted.add(span)
        for span in spans:
            self._saw(seen.date, span, self._size(span) * bool(seen.tubes or seen.receivers), True)

    def _counts_by_span(self, seen: Inspection) -> dict[str, int]:
        """A count for a whole loop is shared among the spans that were flagged on that day, by their losses."""
        flagged = {s.span: max(s.excess_loss_w or 0, 1) for s in seen.spans_then or () if s.verdict in FLAGGED}
        if seen.span or not flagged:
            return {seen.span or self.loop.span_name(0, len(self.loop.sensors) - 1): seen.receivers or 0}
        counts = dict.fromkeys(flagged, 0)
        for _ in range(seen.receivers or 0):
            counts[min(counts, key=lambda span: (counts[span] > 0, (counts[span] + 0.5) / flagged[span]))] += 1
        return {span: count for span, count in counts.items() if count or not seen.receivers}

    def _clear(self, seen: Inspection) -> None:
        for place in _places(seen.tubes) or self._in(self.failed, seen.span):
            self.failed.pop(place, None)
        for span in list(self.found_on) * (not seen.tubes):
            if not seen.span or self._holds(seen.span, span):
                self._forget_counts(span)
        for span in self._spans_of(seen):
            self._saw(seen.date, span, len(self._in(_places(seen.tubes), span)) or self._size(span), False)

    def _repair(self, seen: Inspection, whole: bool) -> None:
        """Without tubes or a count, it is of all that are known."""
        touched = set(_places(seen.tubes))
        fills = seen.finding == "argon_filled"
        spans = self._spans_of(seen) if seen.tubes or not seen.span else [seen.span]
        self._argon = self._argon | touched if fills else self._argon - touched
        for span in spans:
            before = {
                name: self.known(name).count for name in (span, *self.loop.stretches) if self.loop.overlap(name, span)
            }
            named = self._in(touched, span)
            owners = [own for own in self.spans if self.loop.overlap(span, own)]
            more = max((seen.receivers or 0) - len(touched), 0) * (span == spans[0])
            others = more + len(named - self.failed.keys())
            everything = not touched and (seen.receivers is None or more >= self._gathered(owners).count)
            self._note_argon(
                span,
                others if not fills else more,
                fills,
                everything and not fills and not self._gathered(owners).count,
            )
            for place in named | (self._in(self.failed, span) if everything or whole else set()):
                self.failed.pop(place, None)
            for own in owners:
                taken = min(others, max(self._unnamed[own], 0)) if touched else min(others, self._own(own).count)
                self._unnamed[own] = self._unnamed[own] - taken
                others = others - taken
                self._uncounted.discard(own)
                if everything or whole or not self._own(own).count:
                    self._forget_counts(own)
                    self.failed = {
                        at: tube
                        for at, tube in self.failed.items()
                        if own not in single_spans(self.loop) or not lies_in(tube, self.loop, own)
                    }
            left = self.known(span).count
            for name, count in before.items():
                first = self.repairs.get((seen.id, name), RepairCount(count))
                self.repairs[seen.id, name] = RepairCount(first.before, self.known(name).count)
            if span in self.loop.stretches:
                argon = len(self._in(self._argon, span)) + self._unnamed_argon[span]
                self.records.append(Repair(seen.date, self.loop.name, span, argon, left))

    def _note_argon(self, span: str, tubes: int, fills: bool, all_replaced: bool) -> None:
        """Tubes that are replaced beyond the known failures are taken to be the filled ones."""
        if fills:
            self._unnamed_argon[span] += tubes
        elif all_replaced and (not tubes or tubes >= len(self._in(self._argon, span)) + self._unnamed_argon[span]):
            self._argon -= self._in(self._argon, span)
            self._unnamed_argon[span] = 0
        else:
            self._unnamed_argon[span] = max(self._unnamed_argon[span] - max(tubes - self.known(span).count, 0), 0)


@dataclass(frozen=True)
class Reports:
    """All that people have reported of the field, oldest first. `stamp` is the store's when they were read."""

    field: Field
    stamp: object
    surveys: list[DatedSurvey]
    inspections: dict[str, list[Inspection]]  # by loop

    @cached_property
    def tubes(self) -> dict[str, LoopTubes]:
        return {loop.name: self.before(loop, datetime.date.max) for loop in self.field.loops}

    def before(self, loop: Loop, night: datetime.date) -> LoopTubes:
        """As that night's verdicts knew them."""
        inspections = [seen for seen in self.inspections.get(loop.name, ()) if seen.date < night]
        return LoopTubes.of(loop, [one for one in self.surveys if one.date < night], inspections)

    def evidence(self) -> Iterator[Sighting | Repair]:
        """What the diagnosis is told: only what people saw and did, and nothing that it had concluded itself."""
        for loop in self.field.loops:
            own = self.inspections.get(loop.name, [])
            if any(seen.finding in CONFIRMING and not seen.span for seen in own):
                yield from LoopTubes.of(loop, self.surveys, [replace(seen, spans_then=None) for seen in own]).records
            else:
                yield from self.tubes[loop.name].records


def is_no_repair(seen: Inspection) -> bool:
    """The crew went there, and replaced nothing."""
    return seen.receivers == 0 and not seen.tubes


def _places(tubes: Iterable[SeenTube]) -> list[TubePlace]:
    return [(tube.collector, tube.receiver) for tube in tubes]


# How often the camera has borne out a verdict of vacuum loss.


@dataclass(frozen=True)
class Tally:
    """Of the spans inspected while they stood as `vacuum_loss`, each by its last finding before a repair."""

    confirmed: int
    other_cause: int
    not_found: int


def tally_of(plant: Plant, inspections: list[Inspection]) -> Tally:
    """They come newest first."""
    outcomes = dict[tuple[str, str | None, int], Finding]()
    repairs = Counter[tuple[str, str | None]]()
    for seen in reversed(inspections):
        if seen.withdrawn_at or not seen.is_of_receivers:
            continue
        if seen.finding in REPAIRS:
            repairs[seen.loop, seen.span] += 1
            continue
        for span in _flagged_spans(plant, seen):
            outcomes[seen.loop, span, repairs[seen.loop, span]] = seen.finding
    found = Counter(outcomes.values())
    return Tally(sum(found[finding] for finding in CONFIRMING), found["other_cause"], found["nothing_found"])


def _flagged_spans(plant: Plant, seen: Inspection) -> list[str | None]:
    if seen.spans_then is None or not (loop := plant.field.by_name.get(seen.loop)):
        return [seen.span] * (seen.verdict_then == "vacuum_loss")
    return [then.span for then in seen.spans_then if then.verdict == "vacuum_loss" and seen.covers(loop, then.span)]
