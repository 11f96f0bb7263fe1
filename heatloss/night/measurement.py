"""One night's traces in, each loop's flow and heat loss out, with the check of that fit."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from heatloss.night.balance import (
    WINDOW_S,
    Balance,
    at_last_sensor,
    capacity_rate_w_k,
    fill_along,
    follow_parcels,
    heat_balance,
    night_losses,
    weather_or_reference,
    window_middles_s,
)
from heatloss.night.hot_hours import HotBalance
from heatloss.night.peak_method import peak_method
from tof.arrays import Z95, Bools, Floats, Ints, mean, median, spread
from tof.errors import InputError
from tof.field import Field, Meter
from tof.flow.series import FlowSeries
from tof.flow.shares import POOLED_SIGMA, Shares
from tof.flow.timing import UNUSED
from tof.night.flows import SubfieldFlows, TimedField, course_meters, measure_flows, remembered, time_with_meters
from tof.night.subfield import (
    COURSE_SIGMA,
    FEWEST_SPANS_IN_COMMON,
    HEAT_GAIN_K,
    STANDING_LIFT_K,
    STANDING_POWER,
    STANDING_W_M,
    LostSubfield,
    circulate,
)
from tof.screening.checks import Check, Removed, removed_by
from tof.screening.stage import FEWEST_SAMPLES, Screened, SensorFindings, screen
from tof.signal.cleaning import clean
from tof.traces import USUAL_AIR_C, Cause, NightTraces, TimingStatus, status_of

# The night's check of its own fit: a downstream trace must be the upstream one, delayed and cooled.
#
# It knows no cause. It finds the hours in which a subfield, or one sensor, does not behave as in its other hours.

# The typical loop's loss against that of the night's other hours. No change of weather moves it so far.
USUAL_LOSS = (0.65, 1.45)
POSSIBLE_LOSS = (0.45, 2.8)  # against an intact loop's: from the best coating to a tube in ten without vacuum
ODD_K, ODD_SIGMAS = 0.5, 7.0  # one hour of one span, against its other hours: three air-filled tubes' worth
ODD_SHARE = 0.8  # of what the span always loses beyond the others; a bare tube follows the wind by less
FEWEST_WINDOWS, FEWEST_LOOPS = 4, 3


@dataclass(frozen=True)
class _NightFit:
    """Of one subfield."""

    heated: Bools  # by window: the typical loop gained heat
    odd: Bools  # by window: it lost far more or less than in the others
    loss_over_intact: float  # of the typical loop, over the night; NaN if its drop is too small to tell
    unexplained: Bools  # (loops, windows, sensors)

    @property
    def possible(self) -> bool:
        return not (self.loss_over_intact < POSSIBLE_LOSS[0] or self.loss_over_intact > POSSIBLE_LOSS[1])


def _check_fit(field: Field, balance: Balance) -> _NightFit:
    filled_c = fill_along(balance.parcel_c, field.positions_m)
    last_c = at_last_sensor(filled_c, field.positions_m)
    rate_w_k = capacity_rate_w_k(field, balance.mass_flow_kg_s, filled_c)
    drop_k = filled_c[..., 0] - last_c
    lift_k = np.maximum(last_c + drop_k / 2 - weather_or_reference(balance.ambient_c, balance.wind_m_s)[0], 1.0)
    length_m = np.fmax.reduce(field.positions_m, axis=1) - field.positions_m[:, 0]
    intact_w = STANDING_W_M * length_m[:, None] * (lift_k / STANDING_LIFT_K) ** STANDING_POWER
    loss = median(drop_k * mean(rate_w_k, axis=2) / intact_w)
    clear = bool(median(median(drop_k)) > HEAT_GAIN_K)
    relative = loss / median(loss)
    heated = median(drop_k) < -HEAT_GAIN_K
    odd = clear & ((relative < USUAL_LOSS[0]) | (relative > USUAL_LOSS[1]))
    parcel_c = np.where((heated | odd)[:, None], np.nan, balance.parcel_c)
    receivers = clear and all(loop.collectors_m for loop in field.loops)
    return _NightFit(
        heated, odd & ~heated, float(median(loss)) if receivers else np.nan, _unexplained(parcel_c, rate_w_k)
    )


def _unexplained(parcel_c: Floats, rate_w_k: Floats) -> Bools:
    """A sensor is to blame if the spans on both sides of it are odd. One odd span has only its two ends to blame."""
    drop_k = -np.diff(parcel_c)
    if np.isfinite(drop_k).any(axis=(1, 2)).sum() < FEWEST_LOOPS:
        return np.zeros(parcel_c.shape, bool)
    beyond_k = drop_k - median(drop_k * rate_w_k) / rate_w_k
    usual_k = median(beyond_k, axis=1)[:, None]
    residual_k = beyond_k - usual_k
    noise_k = spread(residual_k.swapaxes(0, 1).reshape(drop_k.shape[1], -1), axis=1)[:, None]
    odd = np.abs(residual_k) > np.maximum(ODD_K, ODD_SIGMAS * noise_k) + ODD_SHARE * np.abs(usual_k)
    odd &= np.isfinite(drop_k).sum(axis=1, keepdims=True) >= FEWEST_WINDOWS
    before, after = (np.pad(odd, ((0, 0), (0, 0), side)) for side in ((1, 0), (0, 1)))
    inner = before & after
    lone = odd & ~inner[..., 1:] & ~inner[..., :-1]
    at_end = np.arange(odd.shape[2]) == np.isfinite(parcel_c).any(axis=1).sum(axis=1)[:, None, None] - 2
    first = lone & ~at_end
    last = lone & ((np.arange(odd.shape[2]) > 0) | at_end)
    return np.asarray(inner | np.pad(first, ((0, 0), (0, 0), (0, 1))) | np.pad(last, ((0, 0), (0, 0), (1, 0))))


# One night's traces in, each loop's flow and heat loss out.

NIGHTLY_SENSOR_FAULTS = ("missing", "frozen", "swapped", "spikes")  # seen in a single night; the first named wins
FEWEST_SPIKES = 3
COURSE_STEP_S = 60.0
CARRIED_LOSS_RANGE = (0.5, 2.5)  # of the subfield's loss; beyond it, a carried share no longer holds
MOST_ODD_SHARE = 0.25  # of the night; with more hours that do not fit, the meter is the likelier cause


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
    removed: tuple[Removed, ...] = ()  # by screening and by the check of the fit
    hot: HotBalance | None = None  # of the day before
    coarse: bool = False  # the archive is rounded or compressed, as screening has found

    @property
    def usual_flows_kg_s(self) -> Floats:
        """Zero for a locked loop."""
        return np.where(self.cause == Cause.LOCKED, 0.0, self.mass_flow_kg_s)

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
        return bool((self.status == TimingStatus.OK).mean() >= 0.5)

    @property
    def unmetered(self) -> bool:
        """Whether some subfield's course had to come from its loops."""
        return bool((self.shared_flow_sigma > COURSE_SIGMA).any())

    @property
    def self_contained(self) -> bool:
        """Whether it would be the same after any earlier night."""
        untimed = ~np.isin(self.cause, (Cause.NONE, Cause.LOCKED)) | self.carried
        return not (untimed | (self.own_flow_sigma > POOLED_SIGMA)).any()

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
    return measure_timed(field, time_night(field, night), earlier.shares.after(days_since) if earlier else None)


@dataclass(frozen=True)
class TimedNight:
    """Most of the work, and all of it that needs no earlier night."""

    screened: Screened
    timed: TimedField
    meters: dict[Meter, Floats]  # that the timing bore out


def time_night(field: Field, night: NightTraces) -> TimedNight:
    meters = dict((screened := screen(field, night)).meters)
    return TimedNight(screened, time_with_meters(field, screened, meters), meters)


def measure_timed(field: Field, timed: TimedNight, earlier: Shares | None) -> Measurement:
    shares = earlier or Shares.unknown(*field.positions_m.shape)
    screened = timed.screened
    middles_s = window_middles_s(night := screened.night)
    parts, balances, removed = _balanced(field, timed, shares, middles_s)
    whole = Measurement.unmeasured(field, len(middles_s), round(len(night.dark) * night.step_s / COURSE_STEP_S))
    for at, part in enumerate(parts):
        members = np.flatnonzero(field.subfield_index == at)
        if isinstance(part, LostSubfield):
            whole.cause[members] = part.cause
        else:
            _put(whole, members, _measure_subfield(part, *balances[at]))
            removed += _unfit(part.timed.field, balances[at][1])
            whole.course_kg_s[at] = _course_kg_s(part, whole.course_kg_s.shape[1])
    return replace(
        whole,
        status=status_of(whole.cause),
        sensor_faults=_sensor_faults(field, screened.sensors, parts),
        shares=remembered(field, parts, shares),
        removed=(*screened.removed, *removed),
        coarse=screened.sensors.coarse,
    )


def _balanced(
    field: Field, night: TimedNight, shares: Shares, middles_s: Floats
) -> tuple[list[SubfieldFlows | LostSubfield], dict[int, tuple[Balance, _NightFit]], list[Removed]]:
    """Flows and heat balances, worked out again without each meter whose flow gives an impossible loss."""
    screened = night.screened
    timed = night.timed
    meters = dict(night.meters)
    removed = list[Removed]()
    while True:
        parts = measure_flows(field, timed, shares)
        removed += timed.removed
        balances = {}
        before = len(meters)
        for at, part in enumerate(parts):
            if isinstance(part, SubfieldFlows):
                balance = heat_balance(screened.night, part, middles_s, at)
                balances[at] = balance, _check_fit(part.timed.field, balance)
                removed += _belied_meters(part, balances[at][1], meters)
        if len(meters) == before:
            return parts, balances, removed
        timed = time_with_meters(field, screened, meters)


def _belied_meters(flows: SubfieldFlows, fit: _NightFit, meters: dict[Meter, Floats]) -> list[Removed]:
    """Takes them out of `meters`. A loop that was timed has proved its meter's scale, whatever it loses."""
    course = flows.timed.circulation.course
    step_s = flows.timed.sensors.traces.step_s
    hours = float(course.usable.sum() * step_s / 3600)
    proved = flows.timed.absolute and not flows.carried.all()
    off_course = fit.odd.sum() > max(1, MOST_ODD_SHARE * hours) and not fit.heated.any()
    if not course.metered or not (off_course or not (proved or fit.possible)):
        return []
    found = course_meters(flows.timed.field, meters)
    for meter in found:
        del meters[meter]
    check, value = (Check.METER_COURSE, None) if off_course else (Check.METER_SCALE, round(fit.loss_over_intact, 2))
    return [Removed(check, (meter.tag,), hours, value) for meter in found]


def _unfit(field: Field, fit: _NightFit) -> list[Removed]:
    unexplained = fit.unexplained.swapaxes(1, 2).reshape(field.positions_m.size, -1)
    whole = [Removed(Check.UNEXPLAINED_HOURS, (), float(fit.odd.sum()))] * bool(fit.odd.any())
    return whole + removed_by(Check.UNEXPLAINED, unexplained, field.padded_tags, WINDOW_S)


def _measure_subfield(flows: SubfieldFlows, balance: Balance, fit: _NightFit) -> Measurement:
    field = flows.timed.field
    flow_sigma = flows.mass_flow_sigma
    balance.parcel_c[fit.unexplained | (fit.heated | fit.odd)[:, None]] = np.nan
    balance.parcel_c[np.isfinite(balance.parcel_c).sum(axis=2) < 2] = np.nan
    balance.entry_c[np.isnan(balance.parcel_c[..., 0])] = np.nan
    cause = _causes_by_balance(flows, night_losses(field, balance, flow_sigma).loop_w, bool(fit.heated.any()))
    ok = np.where(cause == Cause.NONE, 1.0, np.nan)
    balance.parcel_c[np.isnan(ok)] = balance.entry_c[np.isnan(ok)] = np.nan
    losses = night_losses(field, balance, flow_sigma)
    passage = peak_method(flows)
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
    course = flows.timed.circulation.course
    step_s = flows.timed.sensors.traces.step_s
    passed_kg = np.r_[0, np.cumsum(course.flow_kg_s)] * step_s
    edges_s = np.arange(steps + 1) * COURSE_STEP_S
    sample_edges_s = (np.arange(len(passed_kg)) - 0.5) * step_s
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


def _sensor_faults(field: Field, sensors: SensorFindings, parts: list[SubfieldFlows | LostSubfield]) -> Bools:
    swapped = np.zeros(field.positions_m.shape, bool)
    for at, part in enumerate(parts):
        if isinstance(part, SubfieldFlows):
            moved = (part.source != UNUSED) & (part.source != np.arange(part.source.shape[1]))
            swapped[field.subfield_index == at, : moved.shape[1]] = moved & (part.cause == Cause.NONE)[:, None]
    faults = {
        "missing": sensors.missing,
        "frozen": sensors.frozen,
        "swapped": swapped,
        "spikes": sensors.traces.spikes >= FEWEST_SPIKES,
    }
    return np.stack([faults[name] for name in NIGHTLY_SENSOR_FAULTS], axis=2)


# What the night's flow and loss make of each sensor's upstream neighbour, to lay beside what it measured.


@dataclass(frozen=True)
class FittedTrace:
    """NaN in time that was not used."""

    sensor: int
    time_s: Floats
    measured_c: Floats
    fitted_c: Floats


def fitted_traces(
    field: Field, loop: int, measured: Measurement, temperature_c: Floats, step_s: float
) -> list[FittedTrace]:
    """For each sensor but the first. `temperature_c` is the loop's (sensors, samples), from the night's start."""
    sensors = len(temperature_c)
    transit_kg = measured.transit_kg[loop, :sensors]
    if np.isfinite(transit_kg).sum() < 2:
        return []
    course_kg_s = measured.course_kg_s[field.subfield_index[loop]]
    step = (np.arange(temperature_c.shape[1]) * step_s / COURSE_STEP_S).astype(int)
    flow_kg_s = np.r_[course_kg_s, np.nan][np.minimum(step, len(course_kg_s))]
    if np.isfinite(flow_kg_s).sum() < FEWEST_SAMPLES:
        return []
    course = FlowSeries(flow_kg_s, np.isfinite(flow_kg_s), metered=True)
    circulation = circulate(field.alone(loop), clean(temperature_c[None], step_s), course)
    source = np.where(np.isfinite(transit_kg), measured.shares.source[loop, :sensors], UNUSED)
    parcels = follow_parcels(circulation, transit_kg[None] / circulation.cells.clock.cell_kg, source[None])
    parcel_c = np.where(parcels.known > 0.5, parcels.temperature_c, np.nan)[0]
    time_s = parcels.time_s[0]
    used = np.flatnonzero(source != UNUSED).tolist()
    return [
        FittedTrace(
            int(source[b]), time_s[b], parcel_c[b], _downstream_c(parcel_c[a], parcel_c[b], time_s[b] - time_s[a])
        )
        for a, b in pairwise(used)
    ]


def _downstream_c(upstream_c: Floats, measured_c: Floats, transit_s: Floats) -> Floats:
    """The upstream parcel, less a loss that grows with the transit time, spread by the wall, and misread."""
    loss = np.maximum(upstream_c - USUAL_AIR_C, 1.0) ** 1.5 * transit_s
    slope_k = np.gradient(upstream_c)
    terms = np.stack([np.ones_like(loss), loss / 1e6, upstream_c / 100, slope_k, np.gradient(slope_k)], axis=1)
    known = np.isfinite(terms).all(axis=1) & np.isfinite(measured_c)
    return np.asarray(upstream_c + terms @ np.linalg.lstsq(terms[known], (measured_c - upstream_c)[known])[0])
