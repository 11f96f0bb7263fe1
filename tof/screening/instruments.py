"""Flow meters and weather tags that their own traces show to be wrong."""

from dataclasses import dataclass

import numpy as np

from tof.arrays import Bools, Floats, median, runs
from tof.screening.checks import Check, Removed, removed_by
from tof.screening.temperatures import EXACT_K, straight_lines

# Flow meters: what their own trace shows to be wrong. `tof.night.flows` then holds the rest against the oil.

SPIKE_TIMES = 5.0  # the night's high flow
REVERSED_KG_S = 0.2  # a loop's; a meter's zero error is far less
HELD_FOR_S = 1200.0
NATURAL_SHARE = 0.3  # of its other time in short lines: then the archive makes them, and a long one says nothing


def screened_meter(tag: str, flow_kg_s: Floats, loops: int, step_s: float) -> tuple[Floats, list[Removed]]:
    """With NaN in place of what cannot be believed."""
    known = np.isfinite(flow_kg_s)
    if not known.any():
        return flow_kg_s, []
    low_kg_s, high_kg_s = np.quantile(flow_kg_s[known], [0.1, 0.9])
    if low_kg_s < -max(high_kg_s, REVERSED_KG_S * loops):
        return flow_kg_s * np.nan, [Removed(Check.METER_REVERSED, (tag,), float(known.sum() * step_s / 3600))]
    flow_kg_s = np.where(flow_kg_s <= max(SPIKE_TIMES * high_kg_s, high_kg_s), flow_kg_s, np.nan)
    running_kg_s = np.where(flow_kg_s > REVERSED_KG_S * loops, flow_kg_s, np.nan)[None]
    tolerance = EXACT_K * float(np.nan_to_num(median(running_kg_s[0]))) / 400
    lines = straight_lines(running_kg_s, tolerance, round(HELD_FOR_S / step_s))
    mask = lines.mask(np.ones(len(lines.row), bool), running_kg_s.shape)
    rest = straight_lines(np.where(mask, np.nan, running_kg_s), tolerance, len(flow_kg_s))
    if rest.counts.sum() < 20 or rest.share_of_time(level=True) + rest.share_of_time(level=False) > NATURAL_SHARE:
        return flow_kg_s, []
    return np.where(mask[0], np.nan, flow_kg_s), removed_by(Check.METER_HELD, mask, [tag], step_s)


# Weather tags that are stuck, in the wrong unit, or at odds with the other stations; and what the DNI tags say.

STUCK_FOR_S = 5 * 3600.0  # no wind and no air stays at one value for so long, even behind a deadband
DARK_DNI_W_M2 = 10.0  # above the offset; focused, this much already cancels an intact tube's loss
LARGEST_DNI_OFFSET_W_M2 = 60.0
SUNSHINE_W_M2, WRONG_SUN_S = 100.0, 900.0  # in the dark, for this long: more than refraction or a hill explains


@dataclass(frozen=True)
class _Quantity:
    """What is possible for one sample and for a night's median, and how far two stations of a plant may differ."""

    sample: tuple[float, float]
    night: tuple[float, float]
    apart: float


AIR_C = _Quantity((-60.0, 60.0), (-50.0, 45.0), 5.0)
WIND_M_S = _Quantity((-0.5, 60.0), (-0.5, 18.0), 3.0)


def weather(stations: dict[str, Floats], quantity: _Quantity, step_s: float) -> tuple[Floats, list[Removed]]:
    """The median of the stations that can be believed; NaN if there is none."""
    tags = list(stations)
    traces = np.array(list(stations.values()))
    usual = median(traces, axis=1)
    hours = np.isfinite(traces).sum(axis=1) * step_s / 3600
    wrong_unit = (usual < quantity.night[0]) | (usual > quantity.night[1])
    stuck = (
        ~wrong_unit
        & (hours * 3600 >= STUCK_FOR_S)
        & ((traces == usual[:, None]).sum(axis=1) * step_s / 3600 > 0.95 * hours)
    )
    working = ~wrong_unit & ~stuck & np.isfinite(usual)
    odd = working & (working.sum() > 2) & (np.abs(usual - median(usual[working])) > quantity.apart)
    removed = [
        Removed(check, (tags[at],), float(hours[at]), round(float(usual[at]), 1))
        for check, mask in ((Check.WEATHER_UNIT, wrong_unit), (Check.WEATHER_STUCK, stuck), (Check.WEATHER_ODD, odd))
        for at in np.flatnonzero(mask)
    ]
    possible = (working & ~odd)[:, None] & (traces > quantity.sample[0]) & (traces < quantity.sample[1])
    return median(np.where(possible, traces, np.nan)), removed


def darkness(stations: dict[str, Floats], sun_is_down: Bools | None, step_s: float) -> tuple[Bools, list[Removed]]:
    """When the sun is down and the DNI tags, less their offsets, see no light. `sun_is_down` is None without a site."""
    removed = []
    light_w_m2 = []
    for tag, dni_w_m2 in stations.items():
        by_night = dni_w_m2[np.isfinite(dni_w_m2) & (True if sun_is_down is None else sun_is_down)]
        hours = len(by_night) * step_s / 3600
        offset_w_m2 = float(np.nan_to_num(median(by_night)))
        if sun_is_down is not None and offset_w_m2 > LARGEST_DNI_OFFSET_W_M2 and (by_night == offset_w_m2).mean() > 0.9:
            removed.append(Removed(Check.WEATHER_STUCK, (tag,), hours, offset_w_m2))
            continue
        offset_w_m2 *= offset_w_m2 <= LARGEST_DNI_OFFSET_W_M2
        removed += [Removed(Check.DNI_OFFSET, (tag,), 0.0, offset_w_m2)] * (offset_w_m2 > DARK_DNI_W_M2 / 2)
        light_w_m2.append(dni_w_m2 - max(offset_w_m2, 0))
    seen_w_m2 = median(np.array(light_w_m2).reshape(-1, len(next(iter(stations.values())))))
    lit = np.pad(seen_w_m2 > DARK_DNI_W_M2, 1)
    shining = lit[1:-1] & (lit[:-2] | lit[2:])  # a lone sample is noise
    if sun_is_down is None:
        return ~shining, removed
    if (wrong_s := ((seen_w_m2 > SUNSHINE_W_M2) & sun_is_down).sum() * step_s) >= WRONG_SUN_S:
        removed.append(
            Removed(
                Check.SUN, tuple(stations), float((shining & sun_is_down).sum() * step_s / 3600), float(wrong_s / 60)
            )
        )
    return ~shining & sun_is_down, removed


RANGE_END_S = 1200.0  # no pump holds the very same flow for this long


def beyond_range(time_s: Floats, readings: Floats) -> Bools:
    """By day, a meter at the end of its range repeats that value, or reads nothing between two high readings."""
    most = np.nanmax(readings, initial=0)
    beyond = np.zeros(len(readings), bool)
    at_top = readings == most
    moves = np.diff(readings[~at_top & (readings != 0)]) != 0
    if most <= 0 or moves.sum() <= len(moves) / 2:
        return beyond
    if any(end - start > 3 and time_s[end - 1] - time_s[start] >= RANGE_END_S for start, end in runs(at_top)):
        beyond |= at_top
    return beyond | _zeros_between_highs(readings, float(most))


def _zeros_between_highs(readings: Floats, most: float) -> Bools:
    zeros = np.zeros(len(readings), bool)
    for start, end in runs(np.abs(readings) < 0.01 * most):
        zeros[start:end] = start > 0 and end < len(readings) and min(readings[start - 1], readings[end]) > 0.85 * most
    return zeros
