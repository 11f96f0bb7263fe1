"""Subfields and meters whose clocks disagree. All get the same oil, so all must show the same changes at once."""

from dataclasses import replace

import numpy as np

from tof.arrays import Bools, Floats, Ints, mean, median
from tof.field import Field, Meter
from tof.screening.checks import Check, Removed
from tof.traces import NightTraces

QUARTER_S = 900.0  # time zones differ by whole quarters of an hour, and no header delays the oil so long
MOST_QUARTERS = 12
MISMATCH_K = 1.0  # on average, beyond a constant difference
CLEARLY_BETTER = 3.0
SUNLIT_RISE_K = 2.0
DAYTIME_RISE_K, LONGEST_FLUSH_S = 30.0, 1500.0  # at a usual night's flow, oil passes a loop in about 1,000 s
METER_MISMATCH, METER_BETTER = 0.03, 2.0  # of the heat, on average; the wind alone moves it by about 2%
LOSS_POWER, RUNNING_SHARE = 1.8, 0.3  # of the oil's temperature in °C; of the night's usual flow
LOOPS_FOR_A_CLOCK = 7


def _ends_c(field: Field, temperature_c: Floats, loops: Ints) -> Floats:
    """The median of these loops' first sensors, and that of their last."""
    return np.array([median(temperature_c[loops, 0]), median(temperature_c[loops, field.last_sensor[loops]])])


def set_subfield_clocks(
    field: Field, night: NightTraces, temperature_c: Floats, meters: dict[Meter, Floats]
) -> list[Removed]:
    """Moves the traces of a subfield whose clock disagrees with the others, and those of its own meters."""
    members = [np.flatnonzero(field.subfield_index == at) for at in range(len(field.subfields))]
    if len(members) < 2:
        return []
    first_c, last_c = np.stack([_ends_c(field, temperature_c, loops[:LOOPS_FOR_A_CLOCK]) for loops in members], axis=1)
    removed = []
    for part, loops, ahead in zip(
        field.parts, members, _clock_shifts(first_c, last_c, night.dark, night.step_s).tolist(), strict=True
    ):
        if ahead:
            own = [meter for meter in meters if set(meter.loops) <= part.by_name.keys()]
            temperature_c[loops] = _set_back(temperature_c[loops], ahead)
            meters |= {meter: _set_back(meters[meter], ahead) for meter in own}
            tags = (*filter(None, dict.fromkeys(part.padded_tags)), *(meter.tag for meter in own))
            removed.append(
                Removed(Check.CLOCK, tags, abs(ahead) * night.step_s / 3600, round(ahead * night.step_s / 60))
            )
    return removed


def after_sunlit_oil(field: Field, night: NightTraces, temperature_c: Floats) -> tuple[NightTraces, list[Removed]]:
    some = np.arange(0, len(field.loops), max(len(field.loops) // LOOPS_FOR_A_CLOCK, 1))
    first_c, last_c = _ends_c(field, temperature_c, some)
    if not (late := _late_sunlit(first_c, last_c, night.dark, night.step_s)):
        return night, []
    dark = night.dark & (np.arange(len(night.dark)) > night.dark.argmax() + late)
    late_s = late * night.step_s
    return replace(night, dark=dark), [Removed(Check.LATE_SUN, (), late_s / 3600, round(late_s / 60))]


def set_meter_clocks(
    field: Field, night: NightTraces, temperature_c: Floats, meters: dict[Meter, Floats]
) -> list[Removed]:
    """Moves the trace of each meter that was logged in another clock than the temperatures."""
    removed = []
    for meter, flow_kg_s in meters.items():
        loops = [field.find_loop(name) for name in meter.loops[:LOOPS_FOR_A_CLOCK]]
        oil_c = median(temperature_c[loops, : field.last_sensor[loops].min() + 1])
        if ahead := _meter_shift(np.where(night.dark, oil_c, np.nan), flow_kg_s, night.step_s):
            meters[meter] = _set_back(flow_kg_s, ahead)
            minutes = round(ahead * night.step_s / 60)
            removed.append(Removed(Check.METER_CLOCK, (meter.tag,), abs(minutes) / 60, minutes))
    return removed


def _clock_shifts(first_c: Floats, last_c: Floats, dark: Bools, step_s: float) -> Ints:
    """By how many samples each subfield's clock is ahead. The traces are (subfields, samples), of a typical loop.

    The clock that most subfields share is taken as right. In a tie, it is the one with least sunlit oil in the dark.
    """
    ahead = np.zeros((len(first_c), len(first_c)), int)
    for one, other in zip(*np.triu_indices(len(first_c), 1), strict=True):
        ahead[one, other] = _shift(first_c[one], first_c[other], step_s)
    ahead -= ahead.T
    sunlit = ((last_c > first_c + SUNLIT_RISE_K) & dark).mean(axis=1)
    disagreeing = np.where(np.isfinite(first_c).any(axis=1), (ahead != 0).sum(axis=1), len(first_c))
    return np.asarray(ahead[np.argmin(disagreeing + sunlit / 2)])


def _late_sunlit(first_c: Floats, last_c: Floats, dark: Bools, step_s: float) -> int:
    """How many samples after dark the last sunlit oil left a typical loop, if that is later than oil usually takes.

    Where all subfields share a clock that is ahead, nothing else shows it.
    """
    evening_k = (last_c - first_c)[dark.argmax() :][: round(MOST_QUARTERS * QUARTER_S / step_s)]
    hot, cooled = (np.flatnonzero(passed) for passed in (evening_k > DAYTIME_RISE_K, evening_k < SUNLIT_RISE_K))
    if not len(hot) or not len(cooled) or cooled[0] < hot[-1] or hot[-1] * step_s < LONGEST_FLUSH_S:
        return 0
    return int(cooled[0])


def _meter_shift(oil_c: Floats, flow_kg_s: Floats, step_s: float) -> int:
    """By how many samples a meter's clock is ahead of a typical loop's, whose `oil_c` is (sensors, samples).

    The flow times the drop along the loop is the heat that it loses and gives up, so it shows each change of flow.
    """
    quarter = round(QUARTER_S / step_s)
    if quarter < 1 or (quarters := len(flow_kg_s) // quarter) < 2 * MOST_QUARTERS:
        return 0

    def by_quarter(values: Floats) -> Floats:
        return np.asarray(values[: quarters * quarter].reshape(quarters, quarter).mean(axis=1))

    loop_c = oil_c.mean(axis=0)
    drop_k = by_quarter(oil_c[0] - oil_c[-1])
    read_kg_s = by_quarter(flow_kg_s)
    heat = np.column_stack([by_quarter(np.abs(loop_c) ** LOSS_POWER), by_quarter(np.gradient(loop_c))])
    read_kg_s[~(read_kg_s > RUNNING_SHARE * median(read_kg_s))] = np.nan

    def mismatch(kg_s: Floats, used: Bools) -> float:
        carried = (kg_s * drop_k)[used]
        return float(
            np.abs(carried - heat[used] @ np.linalg.lstsq(heat[used], carried)[0]).mean() / np.abs(carried).mean()
        )

    def gain(shift: int) -> float:
        used = np.isfinite(heat.sum(axis=1) + drop_k + read_kg_s + (moved_kg_s := _set_back(read_kg_s, shift)))
        if used.sum() < quarters / 2 or not (as_given := mismatch(read_kg_s, used)) > METER_MISMATCH:
            return 0.0
        return as_given / max(mismatch(moved_kg_s, used), 1e-3)

    if not gain(0):
        return 0
    best = max(range(-MOST_QUARTERS, MOST_QUARTERS + 1, 2), key=gain)
    return best * quarter if gain(best) > METER_BETTER else 0


def _set_back(traces: Floats, samples: int) -> Floats:
    """What a clock that is `samples` ahead has stamped, at its true time."""
    moved = np.full_like(traces, np.nan)
    count = traces.shape[-1] - abs(samples)
    moved[..., max(-samples, 0) :][..., :count] = traces[..., max(samples, 0) :][..., :count]
    return moved


def _shift(reference_c: Floats, trace_c: Floats, step_s: float) -> int:
    def mismatch_k(samples: int) -> float:
        apart_k = _set_back(trace_c, samples) - reference_c
        enough = np.isfinite(apart_k).sum() > np.isfinite(reference_c).sum() / 2
        return float(mean(np.abs(apart_k - median(apart_k)))) if enough else np.inf

    if not MISMATCH_K < (as_given_k := mismatch_k(0)) < np.inf:
        return 0
    shifts = [round(quarters * QUARTER_S / step_s) for quarters in range(-MOST_QUARTERS, MOST_QUARTERS + 1)]
    best = min((shift for shift in shifts if abs(shift) < len(trace_c)), key=mismatch_k)
    return best if CLEARLY_BETTER * mismatch_k(best) < as_given_k else 0
