"""From a night's traces to the flow of each loop."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.flow.calibration import calibrate, steel_sigma
from tof.flow.header import COMMON_SIGMA
from tof.flow.shares import LOOSEST_SHARE, Share, Shares, carried_level, pooled
from tof.flow.timing import UNUSED
from tof.media.field import Field
from tof.media.traces import Cause
from tof.night.metering import TimedField
from tof.night.subfield import LostSubfield, TimedSubfield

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
        clock, step_s = self.timed.circulation.cells.clock, self.timed.sensors.traces.step_s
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
    scale, parts = calibrate(field, timed.comparisons, unmetered_sigma), list[SubfieldFlows | LostSubfield]()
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
            members, sensors = np.flatnonzero(field.subfield_index == at), part.source.shape[1]
            timed, locked = np.isfinite(part.timed.share.value), part.cause == Cause.LOCKED
            level = 1.0 if part.timed.circulation.course.metered else mean(np.where(locked, 0, part.lasting.value))
            later.share[members[timed]] = part.lasting.value[timed] / level
            later.sigma[members[timed]] = part.lasting.sigma[timed]
            later.source[members[timed], :sensors] = np.where(part.source == UNUSED, range(sensors), part.source)[timed]
            later.share[members[locked]] = np.nan
    return later


def _shares_of(field: Field, shares: Shares, at: int) -> Shares:
    members, sensors = field.subfield_index == at, field.parts[at].positions_m.shape[1]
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
