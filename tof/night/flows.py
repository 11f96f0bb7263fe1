"""From a night's traces to the flow of each loop. This is where a night is timed."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.field import Field, Meter
from tof.flow.shares import (
    LOOSEST_SHARE,
    PLAUSIBLE_CALIBRATION,
    MeterComparison,
    Share,
    Shares,
    calibrate,
    carried_level,
    compared,
    pooled,
    steel_sigma,
)
from tof.flow.timing import COMMON_SIGMA, UNUSED
from tof.night.subfield import LostSubfield, MeterCutOffError, TimedSubfield, time_subfield
from tof.screening.checks import Check, Removed
from tof.screening.stage import Screened
from tof.traces import Cause, NightTraces

# Times each subfield by its flow meters, and believes a meter only as far as the oil bears it out.
#
# A meter may serve the field, some subfields or one loop. The smallest that serves a subfield gives its course.

RECORDED_SHARE = 0.6  # of the night; a meter with less is passed over for the next larger one


@dataclass(frozen=True)
class TimedField:
    parts: list[TimedSubfield | LostSubfield]
    comparisons: list[MeterComparison]
    removed: list[Removed]


def course_meters(part: Field, meters: dict[Meter, Floats]) -> list[Meter]:
    """The smallest meter that serves the whole subfield, or else all that serve some of its loops."""
    recorded = [meter for meter, flow_kg_s in meters.items() if np.isfinite(flow_kg_s).mean() >= RECORDED_SHARE]
    whole = [meter for meter in recorded if part.by_name.keys() <= set(meter.loops)]
    inside = [meter for meter in recorded if set(meter.loops) <= part.by_name.keys()]
    return [min(whole, key=lambda meter: len(meter.loops))] if whole else inside


def time_with_meters(field: Field, screened: Screened, meters: dict[Meter, Floats]) -> TimedField:
    """A meter that the oil belies is taken out of `meters`, and its subfields are timed again without it."""
    removed = list[Removed]()
    done = dict[tuple[int, tuple[Meter, ...]], TimedSubfield | LostSubfield]()

    def disbelieve(meter: Meter, check: Check, value: float | None = None) -> None:
        hours = np.isfinite(meters.pop(meter)).sum() * screened.night.step_s / 3600
        removed.append(Removed(check, (meter.tag,), float(hours), value))

    def timed(at: int) -> TimedSubfield | LostSubfield:
        while (key := (at, tuple(course_meters(field.parts[at], meters)))) not in done:
            try:
                done[key] = _timed(field, screened, at, {meter: meters[meter] for meter in key[1]})
            except MeterCutOffError:
                for meter in key[1]:
                    disbelieve(meter, Check.METER_CUT_OFF)
        return done[key]

    while True:
        before = len(meters)
        parts = [timed(at) for at in range(len(field.parts))]
        found = {meter: one for meter, flow in meters.items() if (one := _compared(field, parts, meter, flow))}
        most = PLAUSIBLE_CALIBRATION[1] + 3 * COMMON_SIGMA * field.from_header.any()
        for meter, one in found.items():
            if not PLAUSIBLE_CALIBRATION[0] - 3 * one.timing_sigma <= one.factor <= most + 3 * one.timing_sigma:
                disbelieve(meter, Check.METER_SCALE, float(f"{one.factor:.3g}"))
        if len(meters) == before:
            return TimedField(parts, list(found.values()), removed + _drifted(parts))


def _drifted(parts: list[TimedSubfield | LostSubfield]) -> list[Removed]:
    drifts = [(part.field, part.drift) for part in parts if isinstance(part, TimedSubfield) and part.drift]
    tags = [field.padded_tags[at] for field, drift in drifts for at in np.flatnonzero(drift.ahead_s)]
    return [Removed(Check.CLOCKS_APART, tuple(tags), 0.0, round(max(d.scatter_s for _, d in drifts)))] if tags else []


def _timed(field: Field, screened: Screened, at: int, meters: dict[Meter, Floats]) -> TimedSubfield | LostSubfield:
    part = field.parts[at]
    sensors = screened.sensors.of(np.flatnonzero(field.subfield_index == at), part.positions_m.shape[1])
    loops = sum(len(meter.loops) for meter in meters)
    flow_kg_s = np.sum(list(meters.values()), axis=0) / loops if meters else np.full(len(screened.night.dark), np.nan)
    return time_subfield(part, screened.night, sensors, flow_kg_s)


def _compared(
    field: Field, parts: list[TimedSubfield | LostSubfield], meter: Meter, reading_kg_s: Floats
) -> MeterComparison | None:
    """Over the time that all its subfields used. None if the flow of one of them was not timed."""
    served = np.zeros(len(field.loops), bool)
    names = set(meter.loops)
    served[[at for at, loop in enumerate(field.loops) if loop.name in names]] = True
    timed = {
        int(at): part
        for at in np.unique(field.subfield_index[served])
        if isinstance(part := parts[at], TimedSubfield) and part.absolute and part.circulation.course.metered
    }
    during: Bools = np.logical_and.reduce(
        [np.isfinite(reading_kg_s), *(p.circulation.course.usable for p in timed.values())]
    )
    if len(timed) < len(set(field.subfield_index[served])) or not during.any():
        return None
    flow_kg_s = np.full(len(served), np.nan)
    sigma = np.zeros(len(served))
    locked = ~served
    for at, part in timed.items():
        members = field.subfield_index == at
        flow_kg_s[members] = part.share.value * part.circulation.course.flow_kg_s[during].mean()
        sigma[members] = part.share.sigma
        locked[members] = locked[members] | (part.cause == Cause.LOCKED)
    return compared(float(reading_kg_s[during].mean()), np.where(locked, np.nan, flow_kg_s), sigma, locked, field)


# Where a night's data belies the description of the field.

FEWEST_LOOPS = 3  # fewer cannot tell a wrong drawing from a wrong sensor
CLEAR_RISE_K = 0.7  # from one sensor to the next, in most loops and for most of the night
WRONG_LENGTH = 0.15  # a cross-over's extra steel and a misplaced sensor stay below this share of a span
SAMPLES_SEEN = 60


@dataclass(frozen=True)
class _WrongLength:
    """A span whose fronts take as long as they would for `timed_m`."""

    first: int
    stated_m: float
    timed_m: float


def order_by_cooling(night: NightTraces, loops: Bools, sensors: int) -> list[int] | None:
    """The sensors from warm to cool, if that is clearly not the order given."""
    dark = np.flatnonzero(night.dark)
    if loops.sum() < FEWEST_LOOPS or not len(dark):
        return None
    seen_c = night.temperature_c[:, :sensors, dark[:: len(dark) // SAMPLES_SEEN + 1]][loops]
    rise_k = median(median(np.diff(seen_c, axis=1)), axis=1)
    if not np.isfinite(rise_k).all() or rise_k.max() < CLEAR_RISE_K:
        return None
    return [int(sensor) for sensor in np.argsort(-np.r_[0, rise_k.cumsum()])]


def wrong_lengths(positions_m: Floats, transit_kg: Floats) -> list[_WrongLength]:
    """Of loops of one build, against the pace of their other spans. With under three spans, none can be singled out."""
    lengths_m = np.diff(positions_m)
    taken_kg = np.diff(transit_kg, axis=1)
    whole = np.isfinite(taken_kg).all(axis=1)
    if whole.sum() < FEWEST_LOOPS or len(lengths_m) < 3:
        return []
    timed_m = median(taken_kg[whole] / median(taken_kg[whole] / lengths_m, axis=1)[:, None])
    wrong = np.flatnonzero(np.abs(timed_m / lengths_m - 1) > WRONG_LENGTH).tolist()
    return [_WrongLength(first, float(lengths_m[first]), float(timed_m[first])) for first in wrong]


# From a night's traces to the flow of each loop.

AT_FRONT_SIGMA = 0.01  # of an unmetered course, while the front that fixed it passes
RELATIVE_SIGMA = 0.02  # the meter's error, and what stays in a loop's share however many nights are pooled
FITTED_LEVEL_SIGMA = 0.12  # of a course that was fitted to coarse traces
NEAR_THE_MEDIAN = (0.45, 0.5, 0.55)  # half an hour more or less of a night


@dataclass(frozen=True)
class SubfieldFlows:
    """Every array has a row for each of the subfield's loops, and NaN where one has no flow."""

    timed: TimedSubfield
    pace_cells_m: Floats
    share: Floats  # of the course, calibrated
    own_sigma: Floats  # relative; differs from loop to loop
    shared_sigma: float
    source: Ints
    carried: Bools
    cause: Ints
    lasting: Share  # as `share`, over this night and the earlier ones

    @property
    def transit_cells(self) -> Floats:
        """From the inlet to each sensor, at the night's mean temperature."""
        pace_cells_m = self.pace_cells_m + self.timed.header.pace_cells_m
        return pace_cells_m[:, None] * (self.timed.field.positions_m + self.timed.timing.shift_m)

    @property
    def step_passing(self) -> slice | None:
        """The samples from the clearest step's foot at the first sensor until its top has left the typical loop."""
        if not (step := self.timed.step):
            return None
        clock = self.timed.circulation.cells.clock
        step_s = self.timed.sensors.traces.step_s
        transit = float(np.nan_to_num(median(np.fmax.reduce(self.transit_cells, axis=1))))
        cells = np.arange(len(clock.piece))
        left_s = np.interp(np.interp((step.at + step.box) * step_s, clock.time_s, cells) + transit, cells, clock.time_s)
        return slice(max(step.at - step.box, 0), round(left_s / step_s) + 1)

    @property
    def mass_flow_kg_s(self) -> Floats:
        """While the clearest step passed, or else the night's median."""
        course = self.timed.circulation.course
        if passing := self.step_passing:
            return np.asarray(self.share * course.flow_kg_s[passing][course.usable[passing]].mean())
        return np.asarray(self.share * np.median(course.flow_kg_s[course.usable]))

    @property
    def moment_sigma(self) -> float:
        """Relative: where the pumps changed, how much the flow that is reported depends on just when it is taken."""
        course = self.timed.circulation.course
        if passing := self.step_passing:
            flow_kg_s = course.flow_kg_s[passing][course.usable[passing]]
            return float(abs(flow_kg_s[-1] - flow_kg_s[0]) / flow_kg_s.sum() / 2)  # the step's time, to half a sample
        low, middle, high = np.quantile(course.flow_kg_s[course.usable], NEAR_THE_MEDIAN)
        return float((high - low) / middle / 4)

    @property
    def mass_flow_sigma(self) -> Floats:
        course_sigma = self.timed.circulation.course.sigma
        course_sigma = min(course_sigma, AT_FRONT_SIGMA) if self.timed.step else course_sigma
        lasting_sigma = np.hypot(self.timed.header.sigma, self.timed.drift.flow_sigma if self.timed.drift else 0.0)
        return np.asarray(np.sqrt(self.own_sigma**2 + lasting_sigma**2 + self.shared_sigma**2 + course_sigma**2))


def measure_flows(field: Field, timed: TimedField, earlier: Shares) -> list[SubfieldFlows | LostSubfield]:
    """One for each subfield."""
    unmetered_sigma = np.array([_unmetered_sigma(part) for part in timed.parts])
    scale = calibrate(field, timed.comparisons, unmetered_sigma)
    parts = list[SubfieldFlows | LostSubfield]()
    for at, part in enumerate(timed.parts):
        if isinstance(part, LostSubfield):
            parts.append(part)
            continue
        factor = float(scale.factor[at]) if part.absolute else _course_level(part)
        sigma = float(scale.sigma[at]) if part.absolute else _relative_sigma(part)
        parts.append(_flows(part, factor, sigma, _shares_of(field, earlier, at)))
    return parts


def remembered(field: Field, parts: list[SubfieldFlows | LostSubfield], earlier: Shares) -> Shares:
    """The shares for later nights: pooled with tonight's where a loop was timed, and none where it is locked."""
    later = Shares(earlier.share.copy(), earlier.sigma.copy(), earlier.source.copy())
    for at, part in enumerate(parts):
        if isinstance(part, SubfieldFlows):
            members = np.flatnonzero(field.subfield_index == at)
            sensors = part.source.shape[1]
            timed = np.isfinite(part.timed.share.value)
            locked = part.cause == Cause.LOCKED
            level = 1.0 if part.timed.circulation.course.metered else mean(np.where(locked, 0, part.lasting.value))
            later.share[members[timed]] = part.lasting.value[timed] / level
            later.sigma[members[timed]] = part.lasting.sigma[timed]
            later.source[members[timed], :sensors] = np.where(part.source == UNUSED, range(sensors), part.source)[timed]
            later.share[members[locked]] = np.nan
    return later


def _shares_of(field: Field, shares: Shares, at: int) -> Shares:
    members = field.subfield_index == at
    sensors = field.parts[at].positions_m.shape[1]
    return Shares(shares.share[members], shares.sigma[members], shares.source[members, :sensors])


def _unmetered_sigma(part: TimedSubfield | LostSubfield) -> float:
    if isinstance(part, LostSubfield):
        return np.nan
    usual_c = float(mean(part.circulation.cells.temperature_c[:, ::8].ravel()))
    header_sigma = COMMON_SIGMA * part.field.from_header.any()
    return float(np.linalg.norm([steel_sigma(part.field, usual_c), part.timing.shape_sigma, header_sigma]))


def _course_level(part: TimedSubfield) -> float:
    """For loops that were timed only against each other: what restores the course's level, once the header is out."""
    whole = part.circulation.share(part.circulation.share(part.share.value) + part.header.pace_cells_m)
    return float(mean(whole) / mean(part.share.value))


def _relative_sigma(part: TimedSubfield) -> float:
    """Loops that were timed only against each other have the meter's level, or else that of the fitted course."""
    return (
        RELATIVE_SIGMA
        if part.circulation.course.metered
        else float(np.hypot(_unmetered_sigma(part), FITTED_LEVEL_SIGMA))
    )


def _flows(part: TimedSubfield, factor: float, shared_sigma: float, earlier: Shares) -> SubfieldFlows:
    """Tonight's share of each loop, pooled with the earlier ones where it is loose."""
    timed = Share(factor * part.share.value, part.share.sigma)
    level = carried_level(timed, earlier.share, part.circulation.course.metered)
    untimed = np.isin(part.cause, (Cause.NOTHING_TO_TIME, Cause.GAP)) | np.isfinite(timed.value)
    found = pooled(timed, Share(np.where(untimed, earlier.share * level, np.nan), earlier.sigma))
    given = (part.cause == Cause.NONE) | (found.tonight.sigma < LOOSEST_SHARE)
    share = np.where(given, found.tonight.value, np.nan)
    earlier_source = np.where(np.take_along_axis(part.sensors.live, earlier.source, 1), earlier.source, UNUSED)
    return SubfieldFlows(
        part,
        part.circulation.share(share / factor),
        share,
        found.tonight.sigma,
        shared_sigma,
        np.where((found.carried & (part.cause != Cause.NONE))[:, None], earlier_source, part.timing.source),
        found.carried & given,
        np.where(given, Cause.NONE, part.cause),
        found.lasting,
    )
