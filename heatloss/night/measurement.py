"""One night's traces in, each loop's flow and heat loss out."""

from dataclasses import dataclass, replace

import numpy as np

from heatloss.night.balance import Balance, heat_balance, window_middles_s
from heatloss.night.losses import heated_windows, night_losses
from heatloss.night.peak_method import peak_method
from tof.arrays import Z95, Bools, Floats, Ints, median
from tof.errors import InputError
from tof.flow.shares import NIGHTLY_SIGMA, Shares
from tof.flow.timing import UNUSED
from tof.flow.unmetered import COURSE_SIGMA
from tof.media.field import Field
from tof.night.conditions import FEWEST_SAMPLES
from tof.night.flows import SubfieldFlows, measure_flows, remembered
from tof.night.subfield import FEWEST_SPANS_IN_COMMON, LostSubfield, Sensors
from tof.night.traces import Cause, NightTraces, Status, status_of

NIGHTLY_SENSOR_FAULTS = ("missing", "frozen", "swapped", "spikes")  # seen in a single night; the first named wins
FEWEST_SPIKES = 3
COURSE_STEP_S = 60.0
CARRIED_LOSS_RANGE = (0.5, 2.5)  # of the subfield's loss; beyond it, a carried share no longer holds


@dataclass(frozen=True)
class Measurement:
    """A night. Every array but the course has a row for each loop, and NaN where nothing was measured."""

    status: Ints
    cause: Ints
    carried: Bools  # the loop's share of the flow is an earlier night's
    mass_flow_kg_s: Floats
    mass_flow_u95_kg_s: Floats
    heat_loss_w: Floats
    heat_loss_u95_w: Floats
    span_loss_w: Floats
    span_loss_u95_w: Floats
    peak: Floats  # flow, drop and loss by the published method
    front_s: Floats  # when the clearest warm step reached each sensor, from the start of the traces
    sensor_faults: Bools  # (loops, sensors, NIGHTLY_SENSOR_FAULTS)
    own_flow_sigma: Floats
    shared_flow_sigma: Floats
    course_kg_s: Floats  # (subfields, steps of COURSE_STEP_S): what the pace counts; NaN in time that was not used
    transit_kg: Floats  # (loops, sensors): how much of that passes while a front goes from the inlet to each
    balance: Balance
    shares: Shares  # for the nights that follow

    @classmethod
    def unmeasured(cls, field: Field, windows: int, course_steps: int) -> "Measurement":
        loops, sensors = field.positions_m.shape

        def none(*more: int) -> Floats:
            return np.full((loops, *more), np.nan)

        return cls(
            status=np.zeros(loops, int),
            cause=np.zeros(loops, int),
            carried=np.zeros(loops, bool),
            mass_flow_kg_s=none(),
            mass_flow_u95_kg_s=none(),
            heat_loss_w=none(),
            heat_loss_u95_w=none(),
            span_loss_w=none(sensors - 1),
            span_loss_u95_w=none(sensors - 1),
            peak=none(3),
            front_s=none(sensors),
            sensor_faults=np.zeros((loops, sensors, len(NIGHTLY_SENSOR_FAULTS)), bool),
            own_flow_sigma=none(),
            shared_flow_sigma=none(),
            course_kg_s=np.full((len(field.subfields), course_steps), np.nan),
            transit_kg=none(sensors),
            balance=Balance.unmeasured(loops, windows, sensors),
            shares=Shares.unknown(loops, sensors),
        )

    @property
    def usable(self) -> bool:
        return bool((self.status == Status.OK).mean() >= 0.5)

    @property
    def unmetered(self) -> bool:
        """Whether some subfield's course had to come from its loops."""
        return bool((self.shared_flow_sigma > COURSE_SIGMA).any())

    @property
    def self_contained(self) -> bool:
        """Whether it would be the same after any earlier night."""
        untimed = ~np.isin(self.cause, (Cause.NONE, Cause.LOCKED)) | self.carried
        return not (untimed | (self.own_flow_sigma > NIGHTLY_SIGMA)).any()

    @property
    def hours_used(self) -> float:
        """In the subfield that had most."""
        return float(np.isfinite(self.course_kg_s).sum(axis=1).max(initial=0) * COURSE_STEP_S / 3600)


def measure_night(
    field: Field, night: NightTraces, earlier: Measurement | None = None, days_since: float = 1.0
) -> Measurement:
    """Measure every loop from all hours in which the oil circulated in the dark.

    A loop with nothing to time keeps the share of the flow that it had in the `earlier` night, `days_since` before.
    """
    if earlier and earlier.shares.source.shape != field.positions_m.shape:
        raise InputError("The earlier night is of another field. Leave it out, or measure it with this one.")
    shares = earlier.shares.after(days_since) if earlier else Shares.unknown(*field.positions_m.shape)
    parts, middles_s = measure_flows(field, night, shares), window_middles_s(night)
    whole = Measurement.unmeasured(field, len(middles_s), round(len(night.dark) * night.step_s / COURSE_STEP_S))
    for at, part in enumerate(parts):
        members = np.flatnonzero(field.subfield_index == at)
        if isinstance(part, LostSubfield):
            whole.cause[members] = part.cause
        else:
            _put(whole, members, _measure_subfield(night, part, middles_s))
            whole.course_kg_s[at] = _course_kg_s(part, whole.course_kg_s.shape[1])
    return replace(
        whole,
        status=status_of(whole.cause),
        sensor_faults=_sensor_faults(field, parts),
        shares=remembered(field, parts, shares),
    )


def _measure_subfield(night: NightTraces, flows: SubfieldFlows, middles_s: Floats) -> Measurement:
    field, flow_sigma = flows.timed.field, flows.mass_flow_sigma
    balance = heat_balance(night, flows, middles_s)
    heated = heated_windows(field, balance)
    balance.parcel_c[:, heated] = balance.entry_c[:, heated] = np.nan
    cause = _causes_by_balance(flows, night_losses(field, balance, flow_sigma).loop_w, bool(heated.any()))
    ok = np.where(cause == Cause.NONE, 1.0, np.nan)
    balance.parcel_c[np.isnan(ok)] = balance.entry_c[np.isnan(ok)] = np.nan
    losses, passage = night_losses(field, balance, flow_sigma), peak_method(flows)
    return replace(
        Measurement.unmeasured(field, 0, 0),
        cause=cause,
        carried=flows.carried & (cause == Cause.NONE),
        mass_flow_kg_s=ok * flows.mass_flow_kg_s,
        mass_flow_u95_kg_s=ok * Z95 * np.hypot(flow_sigma, flows.moment_sigma) * flows.mass_flow_kg_s,
        heat_loss_w=losses.loop_w,
        heat_loss_u95_w=losses.loop_u95_w,
        span_loss_w=losses.span_w,
        span_loss_u95_w=losses.span_u95_w,
        peak=ok[:, None] * passage.figures,
        front_s=ok[:, None] * passage.front_s,
        own_flow_sigma=ok * flows.own_sigma,
        shared_flow_sigma=ok * np.hypot(flows.shared_sigma, flows.timed.circulation.course.sigma),
        transit_kg=ok[:, None]
        * np.where(flows.source == UNUSED, np.nan, flows.transit_cells * flows.timed.circulation.cells.clock.cell_kg),
        balance=balance,
    )


def _put(whole: Measurement, members: Ints, part: Measurement) -> None:
    """A subfield may have fewer sensors than the field's longest loop."""
    for target, source in ((whole, part), (whole.balance, part.balance)):
        for name, values in vars(source).items():
            if isinstance(values, np.ndarray) and name != "course_kg_s":
                getattr(target, name)[(members, *map(slice, values.shape[1:]))] = values


def _course_kg_s(flows: SubfieldFlows, steps: int) -> Floats:
    course, step_s = flows.timed.circulation.course, flows.timed.sensors.traces.step_s
    passed_kg = np.r_[0, np.cumsum(course.flow_kg_s)] * step_s
    edges_s, sample_edges_s = np.arange(steps + 1) * COURSE_STEP_S, (np.arange(len(passed_kg)) - 0.5) * step_s
    usable = np.interp(edges_s[:-1] + COURSE_STEP_S / 2, np.arange(len(course.usable)) * step_s, course.usable) > 0.5
    return np.where(usable, np.diff(np.interp(edges_s, sample_edges_s, passed_kg)) / COURSE_STEP_S, np.nan)


def _causes_by_balance(flows: SubfieldFlows, loop_w: Floats, heated: bool) -> Ints:
    """A lone pipe keeps its flow without a balance: another stream may join it, or its run may be too short."""
    in_common = np.isfinite(flows.transit_cells).sum() - np.isfinite(flows.share).sum() >= FEWEST_SPANS_IN_COMMON
    relative = loop_w / median(loop_w)
    belied = flows.carried & ~((relative > CARRIED_LOSS_RANGE[0]) & (relative < CARRIED_LOSS_RANGE[1]))
    return np.select(
        [flows.cause != Cause.NONE, np.isnan(loop_w) & in_common, belied],
        [flows.cause, Cause.HEAT_GAIN if heated else Cause.GAP, Cause.NOTHING_TO_TIME],
        Cause.NONE,
    )


def _sensor_faults(field: Field, parts: list[SubfieldFlows | LostSubfield]) -> Bools:
    faults = {name: np.zeros(field.positions_m.shape, bool) for name in NIGHTLY_SENSOR_FAULTS}
    samples = np.zeros(field.positions_m.shape, int)
    for at, part in enumerate(parts):
        sensors: Sensors = part.sensors if isinstance(part, LostSubfield) else part.timed.sensors
        place = (field.subfield_index == at, slice(sensors.live.shape[1]))
        samples[place] = np.count_nonzero(sensors.traces.known, axis=2)
        faults["frozen"][place], faults["spikes"][place] = sensors.frozen, sensors.traces.spikes >= FEWEST_SPIKES
        if isinstance(part, SubfieldFlows):
            moved = (part.source != UNUSED) & (part.source != np.arange(part.source.shape[1]))
            faults["swapped"][place] = moved & (part.cause == Cause.NONE)[:, None]
    faults["missing"] = (samples == 0) & np.isfinite(field.positions_m) & (samples >= FEWEST_SAMPLES).any()
    return np.stack([faults[name] for name in NIGHTLY_SENSOR_FAULTS], axis=2)
