"""The self-test: adds the loss of known tubes to a copy of a plant's own nights, and counts what is found."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Literal

import numpy as np
from scipy.special import betaincinv

from heatloss.diagnoser import Diagnoser
from heatloss.diagnosis.conditions import night_conditions
from heatloss.diagnosis.intact import IntactField
from heatloss.diagnosis.posterior.history import LoopAndSensor
from heatloss.diagnosis.state_space import EXCESS
from heatloss.night.balance import weather_or_reference
from heatloss.night.measurement import Measurement
from heatloss.results import Verdict
from messages import Message
from tof.errors import InputError

FEWEST_NIGHTS = 10
MOST_NIGHTS = 45  # the newest count; more would take longer, and change little
TRIALS = 6
NIGHTS_BEFORE_NEW = 8  # that the diagnosis has to learn the sensors, where there are enough
NIGHTS_WAITED = (3, 7)
NEW_A_NIGHT = 2  # more would help each other, as the tubes of one storm do
LOOPS_FOR_AN_OLD_FAULT = 6  # more old faults would move the field's baseline
NEW_TUBES = (1, 2, 1, 1, 4)  # with air in them; these take turns
OLD_TUBES = (3, 4, 5, 8, 2, 3, 4, 5, 1)

Age = Literal["new", "old"]
Night = tuple[date, Measurement]
NightlyVerdicts = list[dict[LoopAndSensor, Verdict]]


@dataclass(frozen=True)
class AddedFault:
    place: LoopAndSensor
    tubes: int
    onset: int | None  # the index of its first night; None if it is older than the data


@dataclass(frozen=True)
class FoundShare:
    planted: int
    found: int
    share_range: tuple[float, float]  # with 95% confidence


@dataclass(frozen=True)
class BySize(FoundShare):
    age: Age
    tubes: int
    excess_loss_w: float
    nights: int  # waited


@dataclass(frozen=True)
class BySpan(FoundShare):
    """All sizes together, and new faults after the longest wait."""

    age: Age
    span: str


@dataclass(frozen=True)
class SelfTest:
    first_night: date
    last_night: date
    nights: int
    rows: tuple[BySize, ...]
    spans: tuple[BySpan, ...]


@dataclass(frozen=True)
class _Outcome:
    fault: AddedFault
    nights: int
    found: bool

    @property
    def age(self) -> Age:
        return "old" if self.fault.onset is None else "new"


def nights_to_test(nights: Iterable[tuple[date | None, Measurement | None]]) -> list[Night]:
    """The newest usable ones, without their hot hours, to which no fault is added."""
    usable = [(night, replace(one, hot=None)) for night, one in nights if night and one and one.usable]
    if len(usable) < FEWEST_NIGHTS:
        raise InputError(
            Message(
                "The self-test needs {fewest} usable nights with loop temperatures, and there are {count}. "
                "Add more nights.",
                fewest=FEWEST_NIGHTS,
                count=len(usable),
            )
        )
    return usable[-MOST_NIGHTS:]


def self_test(
    intact: IntactField, nights: Sequence[Night], diagnose: Callable[[list[list[AddedFault]]], list[NightlyVerdicts]]
) -> SelfTest:
    """`diagnose` gives `verdicts_with` each list of faults. It may work on them side by side."""
    (as_they_are,) = diagnose([[]])
    flagged = {place for night in as_they_are for place, verdict in night.items() if verdict == "vacuum_loss"}
    free = sorted(as_they_are[-1].keys() - flagged)
    trials = [_faults_to_add(free, len(nights), trial) for trial in range(TRIALS)]
    outcomes = [
        outcome
        for faults, verdicts in zip(trials, diagnose(trials), strict=True)
        for fault in faults
        for outcome in _outcomes(fault, verdicts)
    ]
    return SelfTest(nights[0][0], nights[-1][0], len(nights), _by_size(intact, outcomes), _by_span(intact, outcomes))


def verdicts_with(diagnoser: Diagnoser, nights: Sequence[Night], faults: Sequence[AddedFault]) -> NightlyVerdicts:
    """`diagnoser` has seen no night yet."""
    verdicts = []
    for at, (night, measured) in enumerate(nights):
        present = [fault for fault in faults if (fault.onset or 0) <= at]
        diagnoser.add_night(night, _with_faults(diagnoser.intact, measured, present))
        verdicts.append(diagnoser.span_verdicts())
    return verdicts


def _with_faults(intact: IntactField, measured: Measurement, faults: Sequence[AddedFault]) -> Measurement:
    """Each parcel of oil cools by the tubes' loss in its own hour and at its own flow, as sheltered tubes have it."""
    balance = measured.balance
    tubes = np.zeros(intact.lengths_m.shape)
    for fault in faults:
        tubes[fault.place] = fault.tubes
    now = night_conditions(intact, balance, *weather_or_reference(balance.ambient_c, balance.wind_m_s))
    loss_w = (tubes * intact.each_tube("air_w"))[:, None] * now.shapes.gas / EXCESS["gas"]
    cooled_k = np.cumsum(np.nan_to_num(loss_w / now.rate_w_k), axis=2)
    cooled = replace(balance, parcel_c=balance.parcel_c - cooled_k, entry_c=balance.entry_c - cooled_k[..., 0])
    return replace(measured, balance=cooled, sensor_faults=measured.sensor_faults.copy())


def _faults_to_add(free: list[LoopAndSensor], nights: int, trial: int) -> list[AddedFault]:
    """At most one in a loop. The same data gets the same faults."""
    random = np.random.default_rng(trial)
    by_loop = {free[at][0]: free[at] for at in random.permutation(len(free))}
    places = [by_loop[loop] for loop in random.permutation(list(by_loop)).tolist()]
    old = max(len(places) // LOOPS_FOR_AN_OLD_FAULT, min(len(places), 1) * (len(places) > 1 or trial % 2))
    last_onset = nights - NIGHTS_WAITED[-1]
    onsets = random.permutation(NEW_A_NIGHT * list(range(min(NIGHTS_BEFORE_NEW, last_onset - 2), last_onset + 1)))
    faults = [AddedFault(places[at], OLD_TUBES[(trial * old + at) % len(OLD_TUBES)], None) for at in range(old)]
    for at, (place, onset) in enumerate(zip(places[old : old + len(places) // 2 + 1], onsets.tolist(), strict=False)):
        faults.append(AddedFault(place, NEW_TUBES[(trial + at) % len(NEW_TUBES)], onset))
    return faults


def _outcomes(fault: AddedFault, verdicts: NightlyVerdicts) -> list[_Outcome]:
    waits = (len(verdicts),) if fault.onset is None else NIGHTS_WAITED
    return [
        _Outcome(fault, nights, verdicts[(fault.onset or 0) + nights - 1].get(fault.place) == "vacuum_loss")
        for nights in waits
    ]


def _by_size(intact: IntactField, outcomes: list[_Outcome]) -> tuple[BySize, ...]:
    groups = defaultdict[tuple[Age, int, int], list[bool]](list)
    for one in outcomes:
        groups[one.age, one.fault.tubes, one.nights].append(one.found)
    tube_w = float(np.median(intact.each_tube("air_w")))
    return tuple(
        BySize(len(found), sum(found), _share_range(found), age, tubes, round(tubes * tube_w, -1), nights)
        for (age, tubes, nights), found in sorted(groups.items())
    )


def _by_span(intact: IntactField, outcomes: list[_Outcome]) -> tuple[BySpan, ...]:
    groups = defaultdict[tuple[Age, str], list[bool]](list)
    for one in sorted(outcomes, key=lambda one: (one.age, one.fault.place[1])):
        loop, span = one.fault.place
        if one.nights >= NIGHTS_WAITED[-1]:
            groups[one.age, intact.field.loops[loop].span_name(span - 1, span)].append(one.found)
    return tuple(BySpan(len(found), sum(found), _share_range(found), *key) for key, found in groups.items())


def _share_range(found: list[bool]) -> tuple[float, float]:
    """Jeffreys' interval for a binomial share."""
    hits = sum(found)
    low, high = betaincinv(hits + 0.5, len(found) - hits + 0.5, [0.025, 0.975]).round(2).tolist()
    return low if hits else 0.0, high if hits < len(found) else 1.0
