"""A day's heat balance over each span, from the hours in which all its collectors were out of focus."""

from dataclasses import dataclass

import numpy as np

from heatloss.origin import Assumed
from tof.arrays import Bools, Floats, mean, runs
from tof.field import Field, Loop
from tof.screening.checks import Check, Removed, removed_by


@dataclass(frozen=True)
class _HotHoursConstants:
    out_of_focus: Assumed = 0.005  # the most of its light that a collector may give, by its tag
    settling_s: Assumed = 600.0  # glass follows within about four minutes, steel and oil within two
    before_refocus_s: Assumed = 120.0  # a tag may change a minute after the mirrors do
    shortest_s: Assumed = 300.0
    least_fluid_c: Assumed = 315.0  # below this a getter may still hold most of the gas
    least_flow_kg_s: Assumed = 2.0
    heated_k: Assumed = 2.0  # a rise along the span that no two sensors' errors explain


C = _HotHoursConstants()


@dataclass(frozen=True)
class DayTraces:
    """On an even grid, time last, NaN where there is no good sample."""

    step_s: float
    temperature_c: Floats  # (loops, sensors, samples)
    focus: Floats  # (loops, collectors, samples): 1 in focus, 0 out of it, and between for partly
    flow_kg_s: Floats  # (loops, samples)
    ambient_c: Floats
    wind_m_s: Floats
    dni_w_m2: Floats


@dataclass(frozen=True)
class HotBalance:
    """Means over a day's hot hours, (loops, spans), where span k ends at sensor k. NaN where there were none."""

    duration_s: Floats
    drop_k: Floats
    fluid_c: Floats
    flow_kg_s: Floats
    ambient_c: Floats
    wind_m_s: Floats
    dni_w_m2: Floats


def hot_balance(field: Field, day: DayTraces) -> tuple[HotBalance, list[Removed]]:
    """Also the hours that were left out."""
    found = HotBalance(*np.full((7, *field.positions_m.shape), np.nan))
    left_out = {check: np.zeros(day.focus.shape, bool) for check in (Check.SETTLING, Check.STALE_FOCUS)}
    out = day.focus <= C.out_of_focus
    for index in np.flatnonzero(out.any(axis=(1, 2))).tolist():
        loop = field.loops[index]
        for span in range(1 + loop.sensors[0].in_header, len(loop.sensors)):
            collectors = _collectors_of(loop, span)
            unheated = (
                out[index, collectors].all(axis=0) & bool(collectors) & (day.flow_kg_s[index] > C.least_flow_kg_s)
            )
            if not unheated.any():
                continue
            drop_k, fluid_c = _parcels(field, index, span, day)
            settled = _settled(unheated, day.step_s)
            hot = fluid_c >= C.least_fluid_c
            heated = _whole_periods(settled, hot & (drop_k < -C.heated_k))
            left_out[Check.SETTLING][index, collectors] |= unheated & hot & ~settled
            left_out[Check.STALE_FOCUS][index, collectors] |= heated
            used = settled & ~heated & hot & np.isfinite(drop_k)
            if used.sum() * day.step_s >= C.shortest_s:
                found.duration_s[index, span] = used.sum() * day.step_s
                traces = (drop_k, fluid_c, day.flow_kg_s[index], day.ambient_c, day.wind_m_s, day.dni_w_m2)
                for target, values in zip(list(vars(found).values())[1:], traces, strict=True):
                    target[index, span] = mean(values[used])
    left_out[Check.PARTIAL_FOCUS] = (day.focus > C.out_of_focus) & (day.focus < 1 - C.out_of_focus)
    tags = [tag for loop in field.loops for tag in [*loop.focus_tags, *[""] * out.shape[1]][: out.shape[1]]]
    masks = {check: mask.reshape(len(tags), -1) for check, mask in left_out.items()}
    return found, [one for check, mask in masks.items() for one in removed_by(check, mask, tags, day.step_s)]


def loop_flows_kg_s(field: Field, meters_kg_s: Floats, by_night_kg_s: Floats) -> Floats:
    """Each loop has the part of its nearest meter's reading that it has by night. NaN without a meter."""
    flows_kg_s = np.full((len(field.loops), meters_kg_s.shape[1]), np.nan)
    for meter, reading_kg_s in sorted(zip(field.meters, meters_kg_s, strict=True), key=lambda one: -len(one[0].loops)):
        loops = np.array([loop.name in meter.loops for loop in field.loops])
        if (whole_kg_s := loops.sum() * mean(by_night_kg_s[loops])) > 0:
            parts_kg_s = np.outer(by_night_kg_s[loops] / whole_kg_s, reading_kg_s)
            flows_kg_s[loops] = np.where(np.isnan(parts_kg_s), flows_kg_s[loops], parts_kg_s)
    return flows_kg_s


def _collectors_of(loop: Loop, span: int) -> list[int]:
    start_m = loop.position_m(span - 1)
    end_m = loop.position_m(span)
    return [at for at, (first_m, last_m) in enumerate(loop.collectors_m) if first_m < end_m and last_m > start_m]


def _parcels(field: Field, loop: int, span: int, day: DayTraces) -> tuple[Floats, Floats]:
    """The drop and the mean temperature of the fluid that leaves the span at each sample."""
    upstream_c, downstream_c = day.temperature_c[loop, span - 1 : span + 1]
    mass_kg = field.alone(loop).front_kg_m(downstream_c[None])[0] * np.diff(field.positions_m[loop])[span - 1]
    samples = np.arange(len(upstream_c))
    entered = samples - mass_kg / np.fmax(day.flow_kg_s[loop], C.least_flow_kg_s) / day.step_s
    entered_c = np.interp(entered, samples, upstream_c, left=np.nan)
    return entered_c - downstream_c, (entered_c + downstream_c) / 2


def _settled(unheated: Bools, step_s: float) -> Bools:
    settled = np.zeros_like(unheated)
    for start, end in runs(unheated):
        settled[start + round(C.settling_s / step_s) : max(end - round(C.before_refocus_s / step_s), 0)] = True
    return settled


def _whole_periods(periods: Bools, marked: Bools) -> Bools:
    """A tag that was wrong once in a period cannot vouch for the rest of it, as under a cloud."""
    whole = np.zeros_like(periods)
    for start, end in runs(periods):
        whole[start:end] = marked[start:end].any()
    return whole
