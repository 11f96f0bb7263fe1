"""One subfield's night: which hours can be used, how its flow went, and each loop's share."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median, runs
from tof.field import Field
from tof.flow.series import FlowSeries, circulating, metered_course, steady_course
from tof.flow.shares import ALONE_SIGMA, FEWEST_TO_SCALE, LOOSEST_SHARE, Share
from tof.flow.timing import (
    FEWEST_FOR_MEDIAN,
    HeaderDelay,
    RelativeShares,
    Timing,
    header_delay,
    relative_shares,
    time_loops,
)
from tof.night.drift import Drift, clock_drift, set_right
from tof.screening.stage import FEWEST_SAMPLES, SensorFindings
from tof.signal.cells import CellTraces, begins_at_rest, flow_clock, on_cells, steady_clock
from tof.signal.cleaning import CleanTraces, clean
from tof.signal.delay import Step, clearest_step, correlation_peaks
from tof.traces import USUAL_AIR_C, Cause, NightTraces

# What the plant must be doing for the method to hold, each as a named mask.

OUTAGE_S = 600.0  # long enough to hide a pulse

LONGEST_TRANSIT_S = 3600.0  # a loop of 600 m at 0.7 kg/s
HEAT_GAIN_K = 2.0  # a rise along the loop that two sensors' tolerances cannot explain
HEATING_UNSEEN_S = 1200.0  # heat must first make up for the loss, and the oil that it warmed must leave again
FLUSH_OVER_S, FLUSH_TIMES, FLUSH_K = 120.0, 3.0, 0.7

# Standing oil cools three times as fast as the circuit, and is soon far from it; a throttled loop is within a few K.
LOCKED_AWAY_K, LOCKED_AWAY_SHARE, LOCKED_RISE_K = 8.0, 0.25, 1.0
BEND_S, CLEAR_BEND_K = 600.0, 3.0  # above the bumps that a change of pump speed leaves

# Standing oil 185 K above the air loses about this, in an intact loop with its fittings; more in a worn one.
STANDING_W_M, STANDING_LIFT_K, STANDING_POWER = 53.0, 185.0, 1.6
STANDS_FROM, FLOWS_BELOW = 0.65, 0.5  # of the rate at which that cools it; the circuit as a whole cools at a third
STANDING_DROP = 0.8  # of the usual drop along the loop. Oil that flows while it falls so fast arrives with none
STOP_S = 1200.0


@dataclass(frozen=True)
class _TypicalLoop:
    """The median of a subfield's loops, sensor by sensor."""

    loop: int  # one of that build
    positions_m: Floats
    temperature_c: Floats  # (sensors, samples)
    spans: int  # how many went into it


def _typical_loop(field: Field, traces: CleanTraces, live: Bools, most: int) -> _TypicalLoop:
    """Of about `most` loops of the commonest build. A median is blind to the few that are locked or miswired."""
    alike = field.commonest_build(live.sum(axis=1) >= 2)
    recorded = np.count_nonzero(traces.known, axis=(1, 2))
    alike &= recorded >= 0.9 * np.median(recorded[alike])  # a bridged gap is no measurement
    alike &= np.cumsum(alike) % max(1, alike.sum() // most) == 0
    sensors = np.flatnonzero(live[alike].sum(axis=0) >= np.sort(live[alike].sum(axis=0))[-2] / 2)
    temperature_c = np.array([_middle(traces.filled_c[alike & live[:, sensor], sensor]) for sensor in sensors])
    loop = int(alike.argmax())
    return _TypicalLoop(
        loop, field.positions_m[loop, sensors], temperature_c, int(live[alike][:, sensors].sum() - alike.sum())
    )


def _is_recorded(known: Bools, step_s: float) -> Bools:
    """The times outside the subfield's outages, in which most of its loops have fewer than two sensors."""
    loops = (known.sum(axis=1, dtype=np.uint16) >= 2).sum(axis=0)
    return ~_lasting(2 * loops <= loops.max(), OUTAGE_S / step_s)


def _unheated(typical: _TypicalLoop, step_s: float) -> Bools:
    """The times when nothing heats the loops: oil cannot leave warmer than any that entered in the last hour."""
    first_c, last_c = typical.temperature_c[[0, -1]]
    back = max(1, round(LONGEST_TRANSIT_S / step_s))
    warmest_c = _running_max(np.r_[np.full(back, np.inf), first_c], back + 1)
    heated = _lasting(last_c > warmest_c + HEAT_GAIN_K, OUTAGE_S / step_s)
    lead = round(HEATING_UNSEEN_S / step_s)
    return np.asarray(_running_max(np.pad(heated, lead).astype(float), 2 * lead + 1) == 0)


def _settled(typical: _TypicalLoop, step_s: float) -> Bools:
    """The times after the last sunlit oil has left. Until then the outlet falls far faster than the inlet.

    A short run is kept whole, since that fall may be much of what it has to show.
    """
    samples = typical.temperature_c.shape[1]
    hour = round(LONGEST_TRANSIT_S / step_s)
    over = max(1, round(FLUSH_OVER_S / step_s))
    if samples < 2 * hour:
        return np.ones(samples, bool)
    first_k, last_k = typical.temperature_c[[0, -1], :hour] - typical.temperature_c[[0, -1], over : hour + over]
    flushing = np.flatnonzero((last_k > FLUSH_TIMES * np.maximum.accumulate(np.abs(first_k)) + FLUSH_K)[: hour // 2])
    return np.arange(samples) >= (flushing[-1] + 2 * over if len(flushing) else 0)


def _cooling_against_standing(field: Field, typical: _TypicalLoop, air_c: float, step_s: float) -> Floats:
    """How fast the typical loop cools, over how fast it would with the pumps stopped."""
    loop_c = typical.temperature_c.mean(axis=0)
    reach = max(1, round(STOP_S / 4 / step_s))
    padded_c = np.pad(loop_c, reach, mode="edge")
    cooling_k_s = (padded_c[: -2 * reach] - padded_c[2 * reach :]) / (2 * reach * step_s)
    capacity_j_m_k = field.alone(typical.loop).front_kg_m(loop_c[None])[0] * field.fluid.heat_capacity_j_kg_k(loop_c)
    loss_w_m = STANDING_W_M * (np.maximum(loop_c - air_c, 1.0) / STANDING_LIFT_K) ** STANDING_POWER
    return np.asarray(cooling_k_s * capacity_j_m_k / loss_w_m)


def _standing(typical: _TypicalLoop, cooling: Floats, usable: Bools, step_s: float) -> Bools:
    """Without a meter: the times when the oil cools as if it stood, and keeps its drop along the loop."""
    drop_k = typical.temperature_c[0] - typical.temperature_c[-1]
    margin = round(STOP_S / 4 / step_s)
    usual_k = np.nan_to_num(median(drop_k[usable & (cooling < FLOWS_BELOW)]))
    stands = _lasting(usable & (cooling > STANDS_FROM) & (drop_k > STANDING_DROP * usual_k), STOP_S / step_s)
    return np.asarray(_running_max(np.pad(stands, margin).astype(float), 2 * margin + 1) > 0)


def _flowing_unmetered(cooling: Floats, stopped: Bools, step_s: float) -> bool:
    """Whether the oil cooled far too slowly to have stood, in most of the time that a meter calls `stopped`."""
    stopped = _lasting(stopped, 1.5 * STOP_S / step_s)
    return bool(stopped.any() and np.median(cooling[stopped]) < FLOWS_BELOW)


def _locked_loops(temperature_c: Floats, live: Bools, flowing: Bools) -> Bools:
    """Loops that only cool, far from the `flowing` ones. `temperature_c` is (loops, sensors, cells)."""
    reference = flowing if flowing.any() else live.any(axis=1)
    seen_c = np.where(live[..., None], temperature_c, np.nan)[..., :: max(1, temperature_c.shape[2] // 60)]
    away = (np.abs(seen_c - median(seen_c[reference])) > LOCKED_AWAY_K).mean(axis=2) > LOCKED_AWAY_SHARE
    rise_k = (seen_c - np.minimum.accumulate(seen_c, axis=2)).max(axis=2)
    return np.asarray(((away & (rise_k < LOCKED_RISE_K)) | ~live).all(axis=1) & live.any(axis=1))


def _has_bends(temperature_c: Floats, cell_s: float) -> Bools:
    """Which of (traces, cells) leave a straight line clearly within twenty minutes."""
    reach = max(1, min(round(BEND_S / cell_s), temperature_c.shape[1] // 4))
    bend_k = temperature_c[:, : -2 * reach] - 2 * temperature_c[:, reach:-reach] + temperature_c[:, 2 * reach :]
    return np.asarray(np.abs(bend_k).max(axis=1) > CLEAR_BEND_K)


def _middle(values: Floats) -> Floats:
    ordered = np.sort(values.T)
    return np.asarray(ordered[:, (len(values) - 1) // 2] + ordered[:, len(values) // 2]) / 2


def _lasting(mask: Bools, samples: float) -> Bools:
    lasting = np.zeros_like(mask)
    for start, end in runs(mask):
        lasting[start:end] = end - start >= samples
    return lasting


def _running_max(values: Floats, width: int) -> Floats:
    """Of each `width` values in a row, by doubling."""
    reach = 1
    while reach < width:
        step = min(reach, width - reach)
        values = np.maximum(values[step:], values[:-step])
        reach = reach + step
    return values


# One subfield's night: which hours can be used, how its flow went, and each loop's share.

# The flow's course without a meter, from the subfield's typical loop.
#
# Each parcel of oil gives one equation in its transit time τ through a span:
#
#     T_down(t) = T_up(t − τ) + spread · T_up″ − offset − τ · cooling · (T − T_air)^power · exp(wind term)
#
# Bends in the temperature fix τ, and with it the rate of cooling. Between them the drop carries the flow on, since
# slower oil cools more. The flow is taken as constant in blocks of ten minutes, and as seldom changing.

BLOCK_S = 600.0
ITERATIONS = 20
SETTLED = 2e-3  # of the flow
LARGEST_STEP = 0.4  # in the logarithm of a flow, from one iteration to the next
USUAL_CHANGE, FREE_CHANGE = 0.004, 0.2  # of the flow from block to block: between pump changes, and at the outset
NOISE_K, NOISE_SHARE = 0.04, 0.05  # of a parcel's equation; the share is of its change during the transit
REFERENCE_LIFT_K = 185.0
COURSE_SIGMA = 0.045  # the wind and the sky change the loss during a night, which passes for flow
MISFIT_SIGMAS = 5.0  # a block that fits worse than this had no through-flow, or was heated


@dataclass(frozen=True)
class _BalanceTerm:
    """Unknowns of one kind, and what is expected of them."""

    count: int
    prior: float
    sigma: float


def _terms(spans: int, loops: float) -> dict[str, _BalanceTerm]:
    return {
        "log_cooling": _BalanceTerm(1, np.log(20 / 3600), 1.0),  # K/s of standing oil at the reference lift
        "power": _BalanceTerm(1, 1.7, 0.25),  # between lagged pipe and radiation
        "wind": _BalanceTerm(1, 0.02, 0.02),  # per m/s
        "span_cooling": _BalanceTerm(spans, 0.0, 0.15),  # spans differ in pipework and in failed tubes
        "span_length": _BalanceTerm(spans, 0.0, 0.02),  # and in steel
        "offset_k": _BalanceTerm(spans, 0.0, 0.4 / np.sqrt(loops)),
        "spread": _BalanceTerm(spans, 0.02, 0.02),  # variance of the response over τ²
    }


@dataclass(frozen=True)
class _LoopParcels:
    """One value for each parcel and span."""

    span: Ints
    arrival: Floats  # in cells
    mass_kg: Floats  # that must enter while it crosses
    downstream_c: Floats
    air_c: Floats
    gust_m_s: Floats  # the wind beyond the night's mean


@dataclass(frozen=True)
class _Equations:
    """Scaled by their noise."""

    miss: Floats
    by_log_flow: Floats
    by_term: Floats


def _unmetered_course(field: Field, night: NightTraces, typical: _TypicalLoop, usable: Bools) -> FlowSeries:
    """A steady course if there is no bend to start from."""
    spans = len(typical.positions_m) - 1
    step_s = night.step_s
    cells = on_cells(clean(typical.temperature_c, step_s), np.arange(spans + 1), steady_clock(usable, step_s))
    cells = cells.smoothed(max(1.0, cells.sample_cells / 2))
    parcels = _parcels(field, night, typical, cells)
    lag_s = correlation_peaks(cells, np.arange(spans), np.arange(spans) + 1).lag_cells * cells.clock.cell_s
    first_kg_s = float(median(parcels.mass_kg / np.maximum(lag_s, 1.0)[parcels.span]))
    if not first_kg_s > 0:
        return steady_course(usable)
    count = max(1, round(len(cells.clock.piece) * cells.clock.cell_s / BLOCK_S))
    edges = np.linspace(-0.5, len(cells.clock.piece) - 0.5, count + 1)
    terms = _terms(spans, max(typical.spans / spans, 1))
    log_flow, miss = _fit(cells, parcels, edges, terms, np.full(count, np.log(first_kg_s)))

    block = np.interp(np.arange(len(usable)) * step_s, cells.clock.time_s, np.arange(len(cells.clock.piece)))
    middles = (edges[1:] + edges[:-1]) / 2
    flow_kg_s = np.exp(np.interp(block, middles, log_flow))
    fits = np.interp(block, middles, _block_misfit(parcels, miss, edges)) < MISFIT_SIGMAS
    flowing = circulating(flow_kg_s, 2 * float(median(flow_kg_s[usable & fits])))
    return FlowSeries(flow_kg_s, usable & fits & flowing, metered=False, sigma=COURSE_SIGMA)


def _parcels(field: Field, night: NightTraces, typical: _TypicalLoop, cells: CellTraces) -> _LoopParcels:
    """Every other cell: neighbours say the same after smoothing."""
    span, arrival = np.nonzero((cells.known[1:] > 0.9) & (np.arange(cells.known.shape[1]) % 2 == 0))
    downstream_c = cells.temperature_c[span + 1, arrival]
    front_kg_m = field.alone(typical.loop).front_kg_m(downstream_c[None])[0]
    mass_kg = front_kg_m * np.diff(typical.positions_m)[span]
    time_s = cells.clock.time_s[arrival]
    air_c = np.nan_to_num(night.at(night.ambient_c, time_s), nan=USUAL_AIR_C)
    wind_m_s = np.nan_to_num(night.at(night.wind_m_s, time_s))
    return _LoopParcels(span, arrival.astype(float), mass_kg, downstream_c, air_c, wind_m_s - mean(wind_m_s))


def _fit(
    cells: CellTraces, parcels: _LoopParcels, edges: Floats, terms: dict[str, _BalanceTerm], log_flow: Floats
) -> tuple[Floats, Floats]:
    """Gauss-Newton, with Cauchy weights on the misfits and on the changes of flow. Returns the flows and misfits."""
    prior = np.concatenate([np.full(term.count, term.prior) for term in terms.values()])
    prior_precision = np.concatenate([np.full(term.count, term.sigma**-2) for term in terms.values()])
    values = prior.copy()
    blocks = len(log_flow)
    changes = np.diff(np.eye(blocks), axis=0)
    for iteration in range(ITERATIONS):
        named = dict(zip(terms, np.split(values, np.cumsum([term.count for term in terms.values()])[:-1]), strict=True))
        found = _equations(cells, parcels, edges, named, log_flow)
        loosened = max(1.0, FREE_CHANGE / USUAL_CHANGE / 1.6**iteration)
        design = np.hstack([found.by_log_flow, found.by_term])
        weighted = design.T / (loosened**2 + found.miss**2 / 4)
        stiffness = changes.T / ((loosened * USUAL_CHANGE) ** 2 + np.diff(log_flow) ** 2 / 4) @ changes
        normal = weighted @ design + np.diag(np.r_[np.ones(blocks), prior_precision])
        normal[:blocks, :blocks] += stiffness
        pull = weighted @ found.miss - np.r_[stiffness @ log_flow, prior_precision * (values - prior)]
        step = np.linalg.solve(normal, pull).clip(-LARGEST_STEP, LARGEST_STEP)
        log_flow = log_flow + step[:blocks]
        values = values + step[blocks:]
        if loosened == 1 and np.abs(step[:blocks]).mean() < SETTLED:
            break
    return log_flow, found.miss


def _equations(
    cells: CellTraces, parcels: _LoopParcels, edges: Floats, named: dict[str, Floats], log_flow: Floats
) -> _Equations:
    span = parcels.span
    cell_s = cells.clock.cell_s
    cell_kg = np.exp(log_flow) * cell_s
    passed_kg = np.r_[0, np.cumsum(cell_kg * np.diff(edges))]
    mass_kg = parcels.mass_kg * (1 + named["span_length"][span])
    departure = np.interp(np.interp(parcels.arrival, edges, passed_kg) - mass_kg, passed_kg, edges)
    transit = parcels.arrival - departure
    upstream_c, slope_k, bend_k = _at(cells.temperature_c, span, departure)

    log_lift = np.log(np.maximum(upstream_c - parcels.air_c, 1.0) / REFERENCE_LIFT_K)
    by_weather = named["power"] * log_lift + named["wind"] * parcels.gust_m_s
    cooling_k = cell_s * np.exp(named["log_cooling"] + named["span_cooling"][span] + by_weather)
    spreading_k = bend_k * transit**2 / 2
    expected_c = upstream_c + named["spread"][span] * spreading_k - named["offset_k"][span] - cooling_k * transit

    by_departure_k = slope_k + cooling_k
    entering_kg = cell_kg[np.clip(np.searchsorted(edges, departure) - 1, 0, len(cell_kg) - 1)]
    overlap = (np.minimum(parcels.arrival[:, None], edges[1:]) - np.maximum(departure[:, None], edges[:-1])).clip(0)
    of_span = span[:, None] == np.arange(len(named["spread"]))
    by_term = {
        "log_cooling": -(cooling_k * transit)[:, None],
        "power": -(cooling_k * transit * log_lift)[:, None],
        "wind": -(cooling_k * transit * parcels.gust_m_s)[:, None],
        "span_cooling": of_span * -(cooling_k * transit)[:, None],
        "span_length": of_span * -(by_departure_k * mass_kg / entering_kg)[:, None],
        "offset_k": of_span * -1.0,
        "spread": of_span * spreading_k[:, None],
    }
    piece = cells.clock.piece
    whole = (departure > 0) & (piece[departure.clip(0).astype(int)] == piece[parcels.arrival.astype(int)])
    per_k = whole / np.hypot(NOISE_K, NOISE_SHARE * np.hypot(slope_k * transit, spreading_k / 4))
    return _Equations(
        per_k * (parcels.downstream_c - expected_c),
        (per_k * by_departure_k / entering_kg)[:, None] * overlap * cell_kg,
        per_k[:, None] * np.hstack([by_term[name] for name in named]),
    )


def _at(temperature_c: Floats, row: Ints, at: Floats) -> list[Floats]:
    """Value, slope and curvature of these rows at these cells."""
    slope_k = np.gradient(temperature_c, axis=1)
    cells = temperature_c.shape[1]
    place = row * cells + at.clip(0, cells - 1)
    places = np.arange(temperature_c.size)
    return [
        np.interp(place, places, values.ravel()) for values in (temperature_c, slope_k, np.gradient(slope_k, axis=1))
    ]


def _block_misfit(parcels: _LoopParcels, miss: Floats, edges: Floats) -> Floats:
    block = np.searchsorted(edges, parcels.arrival) - 1
    return np.bincount(block, np.abs(miss), len(edges) - 1) / np.maximum(
        np.bincount(block, minlength=len(edges) - 1), 1
    )


# One subfield's night: which hours can be used, how its flow went, and each loop's share of it.

FEWEST_SPANS_IN_COMMON = 4  # fewer say nothing of a changing flow, and may be a pipe that another stream joins
FAINT_SIGMA = 0.012  # where the timed loops are no surer than this, the others failed for faintness and not for misfit
LOOPS_FOR_A_STEP = 7  # show a step or a heater well enough; only a flow without a meter needs them all
SHORTEST_PART_S = 1800.0  # of a night that was cut; less holds no parcel's whole way
LOOSEST_POOLED = 0.15  # a night's timing that is less sure adds nothing, even pooled with others
COARSE_TIMES = 1.6  # the errors of compression and rounding persist, so a fit understates them (tuned on simulation)


@dataclass(frozen=True)
class Circulation:
    """The subfield's traces over what has flowed. `cells` and `stretch` have a row for each sensor of each loop."""

    course: FlowSeries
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
    sensors: SensorFindings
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

    sensors: SensorFindings
    cause: Cause


class MeterCutOffError(Exception):
    """The meter reads no flow while the oil moves."""


def time_subfield(
    field: Field, night: NightTraces, sensors: SensorFindings, meter_kg_s: Floats
) -> TimedSubfield | LostSubfield:
    """`field` and `sensors` hold one subfield. `meter_kg_s` is the flow of the mean loop, or NaN."""
    if not (sensors.live.sum(axis=1) >= 2).any():
        return LostSubfield(sensors, Cause.FEW_SENSORS)
    most = LOOPS_FOR_A_STEP if np.isfinite(meter_kg_s).mean() > 0.9 and not sensors.coarse else len(field.loops)
    typical = _typical_loop(field, sensors.traces, sensors.live, most)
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


def circulate(field: Field, traces: CleanTraces, course: FlowSeries, lead: bool = False) -> Circulation:
    clock = flow_clock(course.flow_kg_s, course.usable, traces.step_s, lead)
    cells = on_cells(traces, np.arange(field.positions_m.size), clock)
    usual_c = float(mean(cells.temperature_c[:, ::8].ravel()))
    temperature_c = np.where(np.isnan(cells.temperature_c), usual_c, cells.temperature_c).reshape(len(field.loops), -1)
    usual_kg_m = field.front_kg_m(np.full(len(field.loops), usual_c))
    stretch = field.front_kg_m(temperature_c) / usual_kg_m[:, None]
    return Circulation(course, cells, usual_kg_m, stretch.reshape(cells.known.shape))


def _course(
    field: Field, night: NightTraces, traces: CleanTraces, typical: _TypicalLoop, meter_kg_s: Floats, air_c: float
) -> FlowSeries | Cause:
    """The flow in the hours that meet every condition, or the condition that left too few."""

    def too_short(usable: Bools) -> bool:
        return bool(usable.sum() < max(FEWEST_SAMPLES, 0 if usable.all() else SHORTEST_PART_S / step_s))

    step_s = night.step_s
    in_common = typical.spans >= FEWEST_SPANS_IN_COMMON
    usable = np.ones(len(night.dark), bool)
    for cause, mask in (
        (Cause.GAP, _is_recorded(traces.known, step_s)),
        (Cause.SUN, night.dark),
        (Cause.SUN, _settled(typical, step_s) if in_common else usable),
        (Cause.HEAT_GAIN, _unheated(typical, step_s) if in_common else usable),
    ):
        if too_short(usable := usable & mask):
            return cause
    cooling = _cooling_against_standing(field, typical, air_c, step_s)
    if course := metered_course(meter_kg_s, usable, step_s):
        if in_common and _flowing_unmetered(cooling, usable & ~course.usable & np.isfinite(meter_kg_s), step_s):
            raise MeterCutOffError
        return Cause.PUMPS_STOPPED if too_short(course.usable) else course
    if not in_common:
        return steady_course(usable)
    if too_short(usable := usable & ~_standing(typical, cooling, usable, step_s)):
        return Cause.PUMPS_STOPPED
    course = _unmetered_course(field, night, typical, usable)
    return Cause.MISFIT if too_short(course.usable) else course


def _shares(
    field: Field, sensors: SensorFindings, circulation: Circulation, timing: Timing, cause: Ints
) -> tuple[Share, bool]:
    """By each loop's own bends or against the typical loop, whichever is surer; and whether bends set the level."""
    sigma = np.hypot(timing.sigma, timing.fit_sigma * np.sqrt(COARSE_TIMES**2 - 1) * sensors.coarse)
    possible = np.isin(cause, (Cause.NONE, Cause.NOTHING_TO_TIME, Cause.GAP)) | (
        sensors.coarse & (cause == Cause.MISFIT)
    )
    by_bends = np.where(possible & (timing.fit_sigma < LOOSEST_POOLED), circulation.share(timing.pace_cells_m), np.nan)
    course = circulation.course
    sure = np.isfinite(by_bends) & (sigma < 2 * ALONE_SIGMA)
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


def _relative(
    field: Field, sensors: SensorFindings, circulation: Circulation, timing: Timing, among: Bools
) -> RelativeShares:
    """Of the loops of the commonest build whose sensors are where the plant file has them."""
    cells = circulation.cells
    in_place = timing.source == np.arange(timing.source.shape[1])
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


def _causes(sensors: SensorFindings, circulation: Circulation, timing: Timing, night: NightTraces) -> Ints:
    live = sensors.live
    cells = circulation.cells
    temperature_c, known = (values.reshape(*live.shape, -1) for values in (cells.temperature_c, cells.known))
    timed = np.isfinite(timing.pace_cells_m) & (timing.fit_sigma < LOOSEST_SHARE)
    first_c = np.nan_to_num(temperature_c[np.arange(len(live)), live.argmax(axis=1)])
    faint = sensors.coarse or (timed.sum() >= FEWEST_FOR_MEDIAN and median(timing.sigma[timed]) > FAINT_SIGMA)
    recorded = np.sort(known.mean(axis=2) * live, axis=1)[:, -2]
    return np.select(
        [
            live.sum(axis=1) < 2,
            _locked_loops(temperature_c, live, timed),
            timed,
            recorded < 0.5,
            _has_bends(first_c, cells.clock.cell_s) & (cells.clock.piece[-1] == 0) & (not faint),
            np.full(len(live), not _is_recorded(sensors.traces.known, night.step_s).all()),
        ],
        [Cause.FEW_SENSORS, Cause.LOCKED, Cause.NONE, Cause.GAP, Cause.MISFIT, Cause.GAP],
        Cause.NOTHING_TO_TIME,
    )
