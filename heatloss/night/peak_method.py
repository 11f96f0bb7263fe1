"""The published method: Kraft, Bern, Rohani, Schmitz and Platzer, Fraunhofer ISE (flow: Solar Energy 273, 112486)."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean
from tof.flow.timing import UNUSED
from tof.night.flows import SubfieldFlows
from tof.signal.cells import on_cells, steady_clock
from tof.signal.cleaning import CleanTraces
from tof.signal.delay import Step, correlation_peaks

PULSE_S = 1200.0  # the longest that a test pulse lasts
STEADY_SHARE = 0.08  # twice what a warm step itself does to the flow

# The paper's own advice is in a figure that we lack, so these are worded from the physics.
QUADRANT_ADVICE = {
    "high_loss_low_flow": "More loss at less flow: by the published rule, the likeliest vacuum loss.",
    "high_loss_high_flow": "More flow raises the loss by itself. Balance the flow, then look again.",
    "low_loss_low_flow": "Probably sound, but short of flow. Check the loop's valve.",
    "low_loss_high_flow": "Little loss in spite of much flow. Nothing to do.",
}
FLAGGED_QUADRANT = "high_loss_low_flow"


@dataclass(frozen=True)
class PeakResult:
    """The published figures of one loop."""

    mass_flow_kg_s: float
    temperature_drop_k: float
    heat_loss_w: float

    @classmethod
    def rounded(cls, figures: Floats) -> "PeakResult | None":
        flow_kg_s, drop_k, loss_w = figures.tolist()
        return None if np.isnan(flow_kg_s) else cls(round(flow_kg_s, 4), round(drop_k, 2), round(loss_w))


@dataclass(frozen=True)
class _Passage:
    """The clearest warm step on its way through a subfield's loops. NaN where the method does not apply."""

    figures: Floats  # (loops, 3): as in `PeakResult`
    front_s: Floats  # (loops, sensors): when it was half way up at each


def peak_method(flows: SubfieldFlows) -> _Passage:
    """For each loop ṁ = Δl/Δt · π/4 d² · ρ̄, the drop ΔT between the peaks, and Q = ṁ c̄p ΔT; first to last sensor.

    It needs one warm step that passes all sensors, in the dark and at a steady flow. The paper compares loops of equal
    length, so the drop of a shorter one, as with a dead end sensor, is scaled to the field's usual length.
    """
    field = flows.timed.field
    traces = flows.timed.sensors.traces
    step = flows.timed.step
    loops = np.arange(len(field.loops))
    if not step or step.height_k < 0 or not _steady(flows):
        return _Passage(np.full((len(loops), 3), np.nan), np.full(flows.source.shape, np.nan))
    used = (flows.source != UNUSED) & np.isfinite(flows.transit_cells)
    first = used.argmax(axis=1)
    last = used.shape[1] - 1 - used[:, ::-1].argmax(axis=1)
    arrival_s = _correlation_arrivals_s(flows, step, used)
    flight_s = np.where(arrival_s[loops, last] > 0, arrival_s[loops, last], np.nan)
    entering_c = _around(traces, step, flows.source[loops, first], 0 * flight_s)
    leaving_c = _around(traces, step, flows.source[loops, last], flight_s)
    between_c = np.linspace(entering_c.max(axis=1), leaving_c.max(axis=1), 5)

    distance_m = field.positions_m[loops, last] - field.positions_m[loops, first]
    flow_kg_s = distance_m / flight_s * field.bore_m2 * field.fluid.density_kg_m3(between_c).mean(axis=0)
    usual_m = np.median([loop.sensors[-1].position_m - loop.sensors[0].position_m for loop in field.loops])
    drop_k = (between_c[0] - between_c[-1]) * usual_m / np.where(np.isfinite(flow_kg_s), distance_m, np.nan)
    loss_w = flow_kg_s * field.fluid.heat_capacity_j_kg_k(between_c).mean(axis=0) * drop_k
    half_way = (entering_c >= (entering_c[:, :1] + between_c[0][:, None]) / 2).argmax(axis=1)
    entered_s = (max(step.at - 2 * step.box, 0) + half_way) * traces.step_s
    return _Passage(np.stack([flow_kg_s, drop_k, loss_w], axis=1), entered_s[:, None] + arrival_s)


def _steady(flows: SubfieldFlows) -> bool:
    course = flows.timed.circulation.course
    passing = flows.step_passing
    quarters_kg_s = [part.mean() for part in np.array_split(course.flow_kg_s[passing], 4) if len(part)]
    return bool(course.usable[passing].all() and np.ptp(quarters_kg_s) < STEADY_SHARE * np.mean(quarters_kg_s))


def _correlation_arrivals_s(flows: SubfieldFlows, step: Step, used: Bools) -> Floats:
    """From the first sensor in use to each, by the peaks of the cross-correlations from one to the next."""
    traces = flows.timed.sensors.traces
    passing = flows.step_passing or slice(0)
    samples = np.arange(traces.known.shape[-1])
    near = (samples >= step.at - 3 * step.box) & (samples < passing.stop + PULSE_S / traces.step_s)
    lead = near[0] and flows.timed.circulation.cells.clock.time_s[0] < -traces.step_s
    clock = steady_clock(near & flows.timed.circulation.course.usable, traces.step_s, lead)
    cells = on_cells(traces, np.arange(used.size), clock)
    loop, sensor = np.nonzero(used)
    rows = loop * used.shape[1] + flows.source[used]
    onward = np.flatnonzero(np.diff(loop) == 0) + 1
    lag_cells = np.zeros(used.shape)
    lag_cells[loop[onward], sensor[onward]] = correlation_peaks(cells, rows[onward - 1], rows[onward]).lag_cells
    return np.where(used, lag_cells.cumsum(axis=1) * clock.cell_s, np.nan)


def _around(traces: CleanTraces, step: Step, sensor: Ints, later_s: Floats) -> Floats:
    """One sensor of each loop from the step's foot to its top, `later_s` after it passed the first."""
    start = max(step.at - 2 * step.box, 0) + np.nan_to_num(later_s / traces.step_s).astype(int)
    samples = start[:, None] + np.arange(4 * step.box + round(PULSE_S / traces.step_s))
    loops = np.arange(len(sensor))[:, None]
    return np.asarray(traces.filled_c[loops, sensor[:, None], samples.clip(0, traces.known.shape[-1] - 1)])


def quadrants(averages: Floats) -> list[str | None]:
    """Each loop's quadrant, from its flow, drop and loss averaged over the usable nights."""
    deviation = averages - mean(averages)
    return [
        None if np.isnan(flow) else f"{'high' if loss > 0 else 'low'}_loss_{'low' if flow < 0 else 'high'}_flow"
        for flow, _, loss in deviation
    ]


def flagged_ranks(averages: Floats) -> dict[int, int]:
    """From each flagged loop to its place, the largest loss first."""
    losses_w = {at: averages[at, 2] for at, quadrant in enumerate(quadrants(averages)) if quadrant == FLAGGED_QUADRANT}
    return {at: place for place, at in enumerate(sorted(losses_w, key=lambda at: -losses_w[at]), 1)}
