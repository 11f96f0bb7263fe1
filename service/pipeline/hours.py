"""The day before a night as hourly means of each subfield, for the heat account."""

from datetime import date, datetime, time, timedelta

import numpy as np

from heatloss.account.hours import LOW_SUN_DEG, Hours, heat_w
from ingest.grid import period_means
from ingest.samples import HOUR_NS, SECOND_NS, Samples, Times
from service.pipeline.traces import TO_KG_S, TO_M3_S, Trace, celsius, sun_at, weather_stations
from service.plant.loading import Plant
from tof.arrays import Floats, mean, median

STEPS_AN_HOUR = 12
FEWEST_DAYLIGHT_HOURS = 2
FROZEN_H = 8  # no temperature of oil stays the very same for so long


def hours_of(
    plant: Plant, day: date, samples: Samples, loop_flows_kg_s: Floats | None, in_focus: tuple[Times, Floats] | None
) -> Hours | None:
    """None without a meter, the DNI or some hours of daylight.

    The night after it gives `loop_flows_kg_s`, and the oil each loop's share of the light that it kept, with the times.
    """
    if not plant.subfields:
        return None
    start_ns, end_ns = (
        round(datetime.combine(day + timedelta(n), time(), plant.zone).timestamp()) * SECOND_NS for n in (0, 1)
    )
    edges_ns = np.arange(start_ns, end_ns + 1, HOUR_NS // STEPS_AN_HOUR)
    middles_ns = edges_ns[:-1] + HOUR_NS // STEPS_AN_HOUR // 2
    given = plant.file.input

    def trace(tag: str | None) -> Floats:
        if tag not in samples:
            return np.full(len(middles_ns), np.nan)
        return period_means(samples[tag], edges_ns, given.stamps, given.longest_gap_s)

    air_c, wind_m_s, dni_w_m2 = (median(np.array(list(one.values()))) for one in weather_stations(plant, trace))
    sun = sun_at(plant, middles_ns)
    daylight = _hourly(1.0 * (sun.elevation_deg > 0))
    if (np.isfinite(_hourly(dni_w_m2)) * daylight).sum() < FEWEST_DAYLIGHT_HOURS:
        return None
    inlet_c, outlet_c = _ends_c(plant, trace, loop_flows_kg_s)
    flow_kg_s = _flows_kg_s(plant, trace, inlet_c)
    # An hour's mean has the light of the first and the last hour spread over their dark minutes too.
    sunlit = daylight.clip(0.3).repeat(STEPS_AN_HOUR) if _spacing_is_an_hour(dni_w_m2) else 1.0
    unshaded_w_m2 = np.where(sun.elevation_deg > 0, dni_w_m2.clip(0) / sunlit * sun.unshaded, 0)
    beam_w_m2 = unshaded_w_m2 * sun.cos_incidence
    return Hours(
        np.full(len(daylight), day.toordinal()),
        daylight,
        _hourly(dni_w_m2),
        _hourly(beam_w_m2),
        _hourly(unshaded_w_m2 - beam_w_m2),
        _hourly(beam_w_m2 * (np.abs(sun.tracking_deg) > LOW_SUN_DEG)),
        _hourly(air_c),
        _hourly(wind_m_s),
        _hourly(trace(plant.file.power_tag)),
        _hourly(flow_kg_s),
        _unless_frozen(_hourly(inlet_c)),
        _unless_frozen(_hourly(outlet_c)),
        _hourly(heat_w(plant.field.fluid, flow_kg_s, inlet_c, outlet_c)),
        _in_focus(plant, edges_ns[::STEPS_AN_HOUR], in_focus),
    )


def _hourly(values: Floats) -> Floats:
    """NaN for an hour of which a quarter or more is missing."""
    steps = values.reshape(*values.shape[:-1], -1, STEPS_AN_HOUR)
    return np.where(np.isfinite(steps).mean(axis=-1) > 0.75, mean(steps, axis=-1), np.nan)


def _spacing_is_an_hour(values: Floats) -> bool:
    steps = values.reshape(-1, STEPS_AN_HOUR)
    return not (np.abs(steps - steps[:, :1]) > 1e-6).any()


def _unless_frozen(hourly_c: Floats) -> Floats:
    same = np.lib.stride_tricks.sliding_window_view(np.abs(np.diff(hourly_c)) < 1e-6, FROZEN_H, axis=1)
    return np.where(np.any(same.all(axis=2), axis=1, keepdims=True), np.nan, hourly_c)


def _ends_c(plant: Plant, trace: Trace, loop_flows_kg_s: Floats | None) -> tuple[Floats, Floats]:
    """Each subfield's inlet and outlet. Without their tags the loops' sensors serve, mixed by the loops' flows."""
    flows_kg_s = np.ones(len(plant.field.loops)) if loop_flows_kg_s is None else np.nan_to_num(loop_flows_kg_s)
    ends = []
    for subfield in plant.file.subfields:
        inlet, outlet = trace(subfield.inlet_tag), trace(subfield.outlet_tag)
        own = [(at, loop) for at, loop in enumerate(plant.field.loops) if loop.subfield == subfield.name]
        if own and not subfield.inlet_tag:
            firsts = (loop.sensors[:2] for _, loop in own)
            inlet = median(
                np.array([_at_start(trace(a.tag), trace(b.tag), a.position_m, b.position_m) for a, b in firsts])
            )
        if own and not subfield.outlet_tag:
            outlets = np.array([trace(loop.sensors[-1].tag) for _, loop in own])
            outlet = mean(outlets, flows_kg_s[[at for at, _ in own], None])
        ends.append((inlet, outlet))
    inlet_c, outlet_c = celsius(np.array(ends), plant.file.input.temperature_unit).swapaxes(0, 1)
    return inlet_c, outlet_c


def _at_start(first: Floats, second: Floats, first_m: float, second_m: float) -> Floats:
    return first - (second - first) * first_m / (second_m - first_m)


def _flows_kg_s(plant: Plant, trace: Trace, inlet_c: Floats) -> Floats:
    """A subfield has its loops' part of each meter that it draws from. The nearest meter counts."""
    unit = plant.file.input.flow_unit.replace("³", "3")
    flows = np.full(inlet_c.shape, np.nan)
    readings = [(set(meter.loops), trace(meter.tag)) for meter in plant.field.meters]
    for row, loops in zip(flows, map(set, plant.members.values()), strict=True):
        for served, reading in sorted(readings, key=lambda one: -len(one[0])):
            if served >= loops:
                row[:] = np.where(np.isnan(reading), row, reading * len(loops) / len(served))
        if np.isnan(row).all() and (own := [reading for served, reading in readings if served < loops]):
            row[:] = mean(np.array(own)) * len(loops)
    return np.asarray(
        flows * TO_KG_S[unit] if unit in TO_KG_S else flows * TO_M3_S[unit] * plant.field.fluid.density_kg_m3(inlet_c)
    )


def _in_focus(plant: Plant, edges_ns: Times, by_loop: tuple[Times, Floats] | None) -> Floats:
    if not by_loop:
        return np.full((len(plant.members), len(edges_ns) - 1), np.nan)
    times_ns, kept = by_loop
    in_hour = (np.searchsorted(edges_ns, times_ns, side="right") - 1)[:, None] == np.arange(len(edges_ns) - 1)
    subfields = np.array([mean(kept[plant.field.subfield_index == at]) for at in range(len(plant.members))])
    return np.asarray(mean(subfields[..., None], 1.0 * in_hour, axis=1).clip(0, 1))
