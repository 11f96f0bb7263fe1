"""From a night's traces to the flow of each loop."""

from dataclasses import dataclass, replace

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.errors import InputError
from tof.flow.calibration import calibrate, meter_factor, steel_sigma
from tof.flow.shares import Shares, carried_level, carried_sigma
from tof.flow.timing import UNUSED
from tof.media.field import Field
from tof.night.subfield import LostSubfield, TimedSubfield, time_subfield
from tof.night.traces import Cause, NightTraces

AT_FRONT_SIGMA = 0.01  # of an unmetered course, while the front that fixed it passes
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

    @property
    def transit_cells(self) -> Floats:
        """From the inlet to each sensor, at the night's mean temperature."""
        return self.pace_cells_m[:, None] * (self.timed.field.positions_m + self.timed.timing.shift_m)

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
        return np.asarray(np.sqrt(self.own_sigma**2 + self.shared_sigma**2 + course_sigma**2))


def measure_flows(field: Field, night: NightTraces, earlier: Shares) -> list[SubfieldFlows | LostSubfield]:
    """One for each subfield."""
    if night.temperature_c.shape[:2] != field.positions_m.shape:
        raise InputError(f"The traces must be shaped {(*field.positions_m.shape, 'samples')}: loops, sensors, time.")
    parts = [time_subfield(part, _part_of(field, night, at)) for at, part in enumerate(field.parts)]
    scale = calibrate(
        field, np.array([_meter_factor(p) for p in parts]), np.array([_unmetered_sigma(p) for p in parts])
    )
    return [
        _flows(part, float(scale.factor[at]), float(scale.sigma[at]), _shares_of(field, earlier, at))
        if isinstance(part, TimedSubfield)
        else part
        for at, part in enumerate(parts)
    ]


def remembered(field: Field, parts: list[SubfieldFlows | LostSubfield], earlier: Shares) -> Shares:
    """The shares for later nights: tonight's where a loop was timed, and none where it is locked."""
    later = Shares(earlier.share.copy(), earlier.sigma.copy(), earlier.source.copy())
    for at, part in enumerate(parts):
        if isinstance(part, SubfieldFlows):
            members, sensors = np.flatnonzero(field.subfield_index == at), part.source.shape[1]
            timed, locked = (part.cause == Cause.NONE) & ~part.carried, part.cause == Cause.LOCKED
            level = 1.0 if part.timed.circulation.course.metered else mean(np.where(locked, 0, part.share))
            later.share[members[timed]], later.sigma[members[timed]] = part.share[timed] / level, part.own_sigma[timed]
            later.source[members[timed], :sensors] = np.where(part.source == UNUSED, range(sensors), part.source)[timed]
            later.share[members[locked]] = np.nan
    return later


def _part_of(field: Field, night: NightTraces, at: int) -> NightTraces:
    members, sensors = np.flatnonzero(field.subfield_index == at), field.parts[at].positions_m.shape[1]
    rows = slice(members[0], members[-1] + 1) if np.ptp(members) < len(members) else members  # a view if it can be
    return replace(
        night,
        temperature_c=night.temperature_c[rows, :sensors],
        subfield_flow_kg_s=night.subfield_flow_kg_s[at : at + 1],
    )


def _shares_of(field: Field, shares: Shares, at: int) -> Shares:
    members, sensors = field.subfield_index == at, field.parts[at].positions_m.shape[1]
    return Shares(shares.share[members], shares.sigma[members], shares.source[members, :sensors])


def _timed_share(part: TimedSubfield) -> Floats:
    return np.where(part.cause == Cause.NONE, part.circulation.share(part.timing.pace_cells_m), np.nan)


def _meter_factor(part: TimedSubfield | LostSubfield) -> float:
    if isinstance(part, LostSubfield) or not part.circulation.course.metered:
        return np.nan
    return meter_factor(part.field.subfields[0], _timed_share(part), part.cause == Cause.LOCKED)


def _unmetered_sigma(part: TimedSubfield | LostSubfield) -> float:
    if isinstance(part, LostSubfield):
        return np.nan
    usual_c = float(mean(part.circulation.cells.temperature_c[:, ::8].ravel()))
    return float(np.hypot(steel_sigma(part.field, usual_c), part.timing.shape_sigma))


def _flows(part: TimedSubfield, factor: float, shared_sigma: float, earlier: Shares) -> SubfieldFlows:
    """Tonight's share of each loop, or the earlier one where that is surer and nothing speaks against it."""
    timed = factor * _timed_share(part)
    borrowed = earlier.share * carried_level(timed, earlier.share, part.circulation.course.metered)
    borrowed_sigma = carried_sigma(earlier.sigma)
    untimed = np.isin(part.cause, (Cause.NOTHING_TO_TIME, Cause.GAP))
    carried = np.isfinite(borrowed) & (untimed | (np.isfinite(timed) & (part.timing.sigma > borrowed_sigma)))
    share = np.where(carried, borrowed, timed)
    earlier_source = np.where(np.take_along_axis(part.sensors.live, earlier.source, 1), earlier.source, UNUSED)
    return SubfieldFlows(
        part,
        part.circulation.share(share / factor),
        share,
        np.where(carried, borrowed_sigma, part.timing.sigma),
        shared_sigma,
        np.where(carried[:, None], earlier_source, part.timing.source),
        carried,
        np.where(carried, Cause.NONE, part.cause),
    )
