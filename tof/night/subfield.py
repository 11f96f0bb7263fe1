"""One subfield's night: which hours can be used, how its flow went, and each loop's share of it."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.flow.course import Course, metered_course, steady_course
from tof.flow.timing import FEWEST_FOR_MEDIAN, Timing, time_loops
from tof.flow.unmetered import unmetered_course
from tof.media.field import Field
from tof.night import conditions
from tof.night.conditions import FEWEST_SAMPLES, TypicalLoop
from tof.night.traces import USUAL_AIR_C, Cause, NightTraces
from tof.signal.cells import CellTraces, begins_at_rest, flow_clock, on_cells
from tof.signal.cleaning import CleanTraces, clean
from tof.signal.steps import Step, clearest_step

BEYOND_TABLE_K = 10.0  # readings this far outside the fluid's table still count as temperatures
FEWEST_SPANS_IN_COMMON = 4  # fewer say nothing of a changing flow, and may be a pipe that another stream joins
FAINT_SIGMA = 0.012  # where the timed loops are no surer than this, the others failed for faintness and not for misfit
LOOPS_FOR_A_STEP = 7  # show a step or a heater well enough; only a flow without a meter needs them all
SHORTEST_PART_S = 1800.0  # of a night that was cut; less holds no parcel's whole way


@dataclass(frozen=True)
class Sensors:
    """What the traces say of the sensors themselves. The masks are (loops, sensors)."""

    traces: CleanTraces
    frozen: Bools
    live: Bools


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
    """`cause` says for each loop why it has no pace."""

    field: Field
    sensors: Sensors
    circulation: Circulation
    timing: Timing
    step: Step | None
    cause: Ints


@dataclass(frozen=True)
class LostSubfield:
    """No hour of the night could be used."""

    sensors: Sensors
    cause: Cause


def time_subfield(field: Field, night: NightTraces) -> TimedSubfield | LostSubfield:
    """`field` and `night` hold one subfield."""
    sensors = look_at_sensors(field, night)
    working = sensors.live.sum(axis=1) >= 2
    if not working.any():
        return LostSubfield(sensors, Cause.FEW_SENSORS)
    most = LOOPS_FOR_A_STEP if np.isfinite(night.subfield_flow_kg_s).mean() > 0.9 else len(field.loops)
    typical = conditions.typical_loop(field, sensors.traces.filled_c, sensors.live, most)
    air_c = float(np.nan_to_num(mean(night.ambient_c), nan=USUAL_AIR_C))
    course = _course(field, night, sensors.traces, typical)
    if isinstance(course, Cause):
        return LostSubfield(sensors, course)
    # A field's sensors also read alike for a moment after sunset, so only a lone pipe is taken to begin at rest.
    lone = typical.spans < FEWEST_SPANS_IN_COMMON
    at_rest = lone and course.usable[0] and begins_at_rest(typical.temperature_c)
    circulation = circulate(field, sensors.traces, course, at_rest)
    timing = time_loops(field.positions_m, circulation.cells, circulation.stretch, sensors.live, air_c)
    step = clearest_step(typical.temperature_c[0], course.usable, night.step_s)
    return TimedSubfield(field, sensors, circulation, timing, step, _causes(sensors, circulation, timing, night))


def look_at_sensors(field: Field, night: NightTraces) -> Sensors:
    table_c = field.fluid.temperatures_c
    traces = clean(night.temperature_c, night.step_s, table_c[0] - BEYOND_TABLE_K, table_c[-1] + BEYOND_TABLE_K)
    frozen, still = conditions.frozen_sensors(traces), conditions.still_sensors(traces)
    return Sensors(traces, frozen, (np.count_nonzero(traces.known, axis=2) >= FEWEST_SAMPLES) & ~frozen & ~still)


def circulate(field: Field, traces: CleanTraces, course: Course, lead: bool = False) -> Circulation:
    clock = flow_clock(course.flow_kg_s, course.usable, traces.step_s, lead)
    cells = on_cells(traces, np.arange(field.positions_m.size), clock)
    usual_c = float(mean(cells.temperature_c[:, ::8].ravel()))
    temperature_c = np.where(np.isnan(cells.temperature_c), usual_c, cells.temperature_c).reshape(len(field.loops), -1)
    usual_kg_m = field.front_kg_m(np.full(len(field.loops), usual_c))
    stretch = field.front_kg_m(temperature_c) / usual_kg_m[:, None]
    return Circulation(course, cells, usual_kg_m, stretch.reshape(cells.known.shape))


def _course(field: Field, night: NightTraces, traces: CleanTraces, typical: TypicalLoop) -> Course | Cause:
    """The flow in the hours that meet every condition, or the condition that left too few."""

    def too_short(usable: Bools) -> bool:
        return bool(usable.sum() < max(FEWEST_SAMPLES, 0 if usable.all() else SHORTEST_PART_S / night.step_s))

    in_common = typical.spans >= FEWEST_SPANS_IN_COMMON
    usable = np.ones(len(night.dark), bool)
    for cause, mask in (
        (Cause.GAP, conditions.recorded(traces.known, night.step_s)),
        (Cause.SUN, night.dark),
        (Cause.SUN, conditions.settled(typical, night.step_s) if in_common else usable),
        (Cause.HEAT_GAIN, conditions.unheated(typical, night.step_s) if in_common else usable),
    ):
        if too_short(usable := usable & mask):
            return cause
    if course := metered_course(night.subfield_flow_kg_s[0], len(field.loops), usable, night.step_s):
        return Cause.PUMPS_STOPPED if too_short(course.usable) else course
    course = unmetered_course(field, night, typical, usable) if in_common else steady_course(usable)
    return Cause.MISFIT if too_short(course.usable) else course


def _causes(sensors: Sensors, circulation: Circulation, timing: Timing, night: NightTraces) -> Ints:
    live, cells = sensors.live, circulation.cells
    temperature_c, known = (values.reshape(*live.shape, -1) for values in (cells.temperature_c, cells.known))
    timed = np.isfinite(timing.pace_cells_m)
    first_c = np.nan_to_num(temperature_c[np.arange(len(live)), live.argmax(axis=1)])
    faint = timed.sum() >= FEWEST_FOR_MEDIAN and median(timing.sigma[timed]) > FAINT_SIGMA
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
