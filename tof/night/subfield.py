"""One subfield's night: which hours can be used, how its flow went, and each loop's share of it."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.flow.course import Course, metered_course, steady_course
from tof.flow.header import HeaderDelay, header_delay
from tof.flow.relative import RelativeShares, relative_shares
from tof.flow.shares import ALONE_SIGMA, FEWEST_TO_SCALE, LOOSEST_SHARE, Share
from tof.flow.timing import FEWEST_FOR_MEDIAN, Timing, time_loops
from tof.media.field import Field
from tof.media.traces import USUAL_AIR_C, Cause, NightTraces
from tof.night import conditions
from tof.night.conditions import TypicalLoop
from tof.night.drift import Drift, clock_drift, set_right
from tof.night.unmetered import unmetered_course
from tof.screening.stage import FEWEST_SAMPLES, Sensors
from tof.signal.cells import CellTraces, begins_at_rest, flow_clock, on_cells
from tof.signal.cleaning import CleanTraces
from tof.signal.steps import Step, clearest_step

FEWEST_SPANS_IN_COMMON = 4  # fewer say nothing of a changing flow, and may be a pipe that another stream joins
FAINT_SIGMA = 0.012  # where the timed loops are no surer than this, the others failed for faintness and not for misfit
LOOPS_FOR_A_STEP = 7  # show a step or a heater well enough; only a flow without a meter needs them all
SHORTEST_PART_S = 1800.0  # of a night that was cut; less holds no parcel's whole way
LOOSEST_POOLED = 0.15  # a night's timing that is less sure adds nothing, even pooled with others
COARSE_TIMES = 1.6  # the errors of compression and rounding persist, so a fit understates them (tuned on simulation)


@dataclass(frozen=True)
class Circulation:
    """The subfield's traces over what has flowed. `cells` and `stretch` have a row for each sensor of each loop."""

    course: Course
    cells: CellTraces
    usual_kg_m: Floats  # by loop, at the night's mean temperature
    stretch: Floats  # `Field.front_kg_m` of each cell over that

    def share(self, pace_cells_m: Floats) -> Floats:
        """A loop's flow over the course's, from its pace. The same formula gives the pace from the share."""
        return self.usual_kg_m / (self.cells.clock.cell_kg * pace_cells_m)


@dataclass(frozen=True)
class TimedSubfield:
    """`cause` says for each loop why it has no share, or one that is too loose to stand alone."""

    field: Field
    sensors: Sensors
    circulation: Circulation
    timing: Timing
    header: HeaderDelay
    share: Share  # of the course, not yet calibrated
    absolute: bool  # False if the loops were timed only against each other, and take their level from the course
    step: Step | None
    cause: Ints
    drift: Drift | None  # of the sensors' clocks, which `sensors` are corrected for


@dataclass(frozen=True)
class LostSubfield:
    """No hour of the night could be used."""

    sensors: Sensors
    cause: Cause


class MeterCutOffError(Exception):
    """The meter reads no flow while the oil moves."""


def time_subfield(
    field: Field, night: NightTraces, sensors: Sensors, meter_kg_s: Floats
) -> TimedSubfield | LostSubfield:
    """`field` and `sensors` hold one subfield. `meter_kg_s` is the flow of the mean loop, or NaN."""
    if not (sensors.live.sum(axis=1) >= 2).any():
        return LostSubfield(sensors, Cause.FEW_SENSORS)
    most = LOOPS_FOR_A_STEP if np.isfinite(meter_kg_s).mean() > 0.9 and not sensors.coarse else len(field.loops)
    typical = conditions.typical_loop(field, sensors.traces, sensors.live, most)
    air_c = float(np.nan_to_num(mean(night.ambient_c), nan=USUAL_AIR_C))
    course = _course(field, night, sensors.traces, typical, meter_kg_s, air_c)
    if isinstance(course, Cause):
        return LostSubfield(sensors, course)
    # A field's sensors also read alike for a moment after sunset, so only a lone pipe is taken to begin at rest.
    lone = typical.spans < FEWEST_SPANS_IN_COMMON
    at_rest = lone and course.usable[0] and begins_at_rest(typical.temperature_c)
    circulation = circulate(field, sensors.traces, course, at_rest)
    timing = time_loops(field.positions_m, circulation.cells, circulation.stretch, sensors.live, air_c)
    suspect = timing.out_of_step and not sensors.coarse
    if drift := clock_drift(field, circulation.cells, circulation.stretch, sensors.live, air_c) if suspect else None:
        sensors = set_right(sensors, drift.ahead_s)
        circulation = circulate(field, sensors.traces, course, at_rest)
        timing = time_loops(field.positions_m, circulation.cells, circulation.stretch, sensors.live, air_c)
    cause = _causes(sensors, circulation, timing, night)
    whole, absolute = _shares(field, sensors, circulation, timing, cause)
    header = header_delay(field, pace := circulation.share(whole.value))
    share = Share(circulation.share(pace - header.pace_cells_m), whole.sigma)
    step = clearest_step(typical.temperature_c[0], course.usable, night.step_s)
    return TimedSubfield(field, sensors, circulation, timing, header, share, absolute, step, cause, drift)


def circulate(field: Field, traces: CleanTraces, course: Course, lead: bool = False) -> Circulation:
    clock = flow_clock(course.flow_kg_s, course.usable, traces.step_s, lead)
    cells = on_cells(traces, np.arange(field.positions_m.size), clock)
    usual_c = float(mean(cells.temperature_c[:, ::8].ravel()))
    temperature_c = np.where(np.isnan(cells.temperature_c), usual_c, cells.temperature_c).reshape(len(field.loops), -1)
    usual_kg_m = field.front_kg_m(np.full(len(field.loops), usual_c))
    stretch = field.front_kg_m(temperature_c) / usual_kg_m[:, None]
    return Circulation(course, cells, usual_kg_m, stretch.reshape(cells.known.shape))


def _course(
    field: Field, night: NightTraces, traces: CleanTraces, typical: TypicalLoop, meter_kg_s: Floats, air_c: float
) -> Course | Cause:
    """The flow in the hours that meet every condition, or the condition that left too few."""

    def too_short(usable: Bools) -> bool:
        return bool(usable.sum() < max(FEWEST_SAMPLES, 0 if usable.all() else SHORTEST_PART_S / step_s))

    step_s, in_common = night.step_s, typical.spans >= FEWEST_SPANS_IN_COMMON
    usable = np.ones(len(night.dark), bool)
    for cause, mask in (
        (Cause.GAP, conditions.recorded(traces.known, step_s)),
        (Cause.SUN, night.dark),
        (Cause.SUN, conditions.settled(typical, step_s) if in_common else usable),
        (Cause.HEAT_GAIN, conditions.unheated(typical, step_s) if in_common else usable),
    ):
        if too_short(usable := usable & mask):
            return cause
    cooling = conditions.cooling_against_standing(field, typical, air_c, step_s)
    if course := metered_course(meter_kg_s, usable, step_s):
        if in_common and conditions.flowing_unmetered(
            cooling, usable & ~course.usable & np.isfinite(meter_kg_s), step_s
        ):
            raise MeterCutOffError
        return Cause.PUMPS_STOPPED if too_short(course.usable) else course
    if not in_common:
        return steady_course(usable)
    if too_short(usable := usable & ~conditions.standing(typical, cooling, usable, step_s)):
        return Cause.PUMPS_STOPPED
    course = unmetered_course(field, night, typical, usable)
    return Cause.MISFIT if too_short(course.usable) else course


def _shares(
    field: Field, sensors: Sensors, circulation: Circulation, timing: Timing, cause: Ints
) -> tuple[Share, bool]:
    """By each loop's own bends or against the typical loop, whichever is surer; and whether bends set the level."""
    sigma = np.hypot(timing.sigma, timing.fit_sigma * np.sqrt(COARSE_TIMES**2 - 1) * sensors.coarse)
    possible = np.isin(cause, (Cause.NONE, Cause.NOTHING_TO_TIME, Cause.GAP)) | (
        sensors.coarse & (cause == Cause.MISFIT)
    )
    by_bends = np.where(possible & (timing.fit_sigma < LOOSEST_POOLED), circulation.share(timing.pace_cells_m), np.nan)
    course, sure = circulation.course, np.isfinite(by_bends) & (sigma < 2 * ALONE_SIGMA)
    if sure[possible].all() or not (course.metered or course.sigma):
        return Share(by_bends, sigma), True
    relative = _relative(field, sensors, circulation, timing, possible)
    anchors = sure & (relative.sigma < LOOSEST_POOLED)
    absolute = bool(anchors.sum() >= max(FEWEST_TO_SCALE, possible.sum() / 2))
    if absolute:
        level = float(median((by_bends / relative.share)[anchors]))
    else:  # the loops that are open carry the whole flow
        level = float((len(cause) / (cause != Cause.LOCKED).sum() if course.metered else 1.0) / mean(relative.share))
    better = (relative.sigma < LOOSEST_POOLED) & ~(absolute & np.isfinite(by_bends) & (sigma < relative.sigma))
    has_bends = median(relative.sigma) < LOOSEST_SHARE  # what times the loops against each other also timed the course
    if not better.any() or not (absolute or course.metered or sensors.coarse or has_bends):
        return Share(by_bends, sigma), True
    return Share(np.where(better, level * relative.share, by_bends), np.where(better, relative.sigma, sigma)), absolute


def _relative(field: Field, sensors: Sensors, circulation: Circulation, timing: Timing, among: Bools) -> RelativeShares:
    """Of the loops of the commonest build whose sensors are where the plant file has them."""
    cells, in_place = circulation.cells, timing.source == np.arange(timing.source.shape[1])
    temperature_c, known = (values.reshape(*in_place.shape, -1) for values in (cells.temperature_c, cells.known))
    alike = field.commonest_build(among) if among.any() else among
    way_cells = np.nanmax(circulation.usual_kg_m[:, None] * field.positions_m) / cells.clock.cell_kg
    place = np.arange(len(cells.clock.piece))
    flushed = (
        place - np.maximum.accumulate(np.where(cells.clock.piece < 0, place, 0)) > way_cells
    )  # of sunlit or standing oil
    known = known * (sensors.live & in_place)[..., None] * flushed
    found = relative_shares(field.positions_m, temperature_c, known, alike, cells.clock.cell_s)
    return RelativeShares(found.share, found.sigma * (COARSE_TIMES if sensors.coarse else 1))


def _causes(sensors: Sensors, circulation: Circulation, timing: Timing, night: NightTraces) -> Ints:
    live, cells = sensors.live, circulation.cells
    temperature_c, known = (values.reshape(*live.shape, -1) for values in (cells.temperature_c, cells.known))
    timed = np.isfinite(timing.pace_cells_m) & (timing.fit_sigma < LOOSEST_SHARE)
    first_c = np.nan_to_num(temperature_c[np.arange(len(live)), live.argmax(axis=1)])
    faint = sensors.coarse or (timed.sum() >= FEWEST_FOR_MEDIAN and median(timing.sigma[timed]) > FAINT_SIGMA)
    recorded = np.sort(known.mean(axis=2) * live, axis=1)[:, -2]
    return np.select(
        [
            live.sum(axis=1) < 2,
            conditions.locked_loops(temperature_c, live, timed),
            timed,
            recorded < 0.5,
            conditions.has_bends(first_c, cells.clock.cell_s) & (cells.clock.piece[-1] == 0) & (not faint),
            np.full(len(live), not conditions.recorded(sensors.traces.known, night.step_s).all()),
        ],
        [Cause.FEW_SENSORS, Cause.LOCKED, Cause.NONE, Cause.GAP, Cause.MISFIT, Cause.GAP],
        Cause.NOTHING_TO_TIME,
    )
