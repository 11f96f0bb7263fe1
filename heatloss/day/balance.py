"""One day's traces, reduced to the light on each span against its subfield's. It needs no night.

Spans are compared within the same ten minutes, so the DNI, the angle of incidence and the meter's scale cancel.
The oil is the witness: it says which collectors were in the sun, and which may have shed light. Tags only add doubt.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heatloss.account.balance import usual_light_w_m
from heatloss.account.hours import Sun
from heatloss.diagnosis.intact import FITTINGS_W_M_K, intact_loss_w_m
from heatloss.night.balance import REFERENCE_AMBIENT_C
from heatloss.night.hot_hours import DayTraces
from heatloss.origin import Assumed
from heatloss.receiver import PTR70
from tof.arrays import Bools, Floats, mean, median
from tof.field import Field


@dataclass(frozen=True)
class _BalanceConstants:
    block_s: Assumed = 600.0
    in_focus: Assumed = 0.995  # by a tag
    out_of_focus: Assumed = 0.3  # of the usual light, by the oil
    least_light_w_m: Assumed = 500.0  # a fifth of full sun
    least_rise_k_m: Assumed = 0.05  # a third of the usual
    usual_dni_w_m2: Assumed = 750.0  # with no tag for it
    steady_spread: Assumed = 0.04  # of the spans about their own levels; clouds make it more
    steady_change: Assumed = 0.2  # of the light, from one block to the next
    fewest_blocks: Assumed = 3  # in a half of the day
    fewest_loops: Assumed = 6  # whose median is a yardstick
    unshaded_deg: Assumed = 60.0  # from straight up; rows that stand three apertures apart begin to shade at 70°
    lowest_sun_deg: Assumed = 15.0
    salt_limit_c: Assumed = 600.0
    holds_from_k: Assumed = 12.0  # below the fluid's limit: the lowest temperature at which a plant holds its outlets
    sheds_within_k: Assumed = 5.0  # of that temperature
    standing_k: Assumed = 60.0  # below the other loops' first sensors: no oil comes from the header
    together: Assumed = 0.2  # of a subfield's loops: so many leave the sun only by an order


C = _BalanceConstants()


@dataclass(frozen=True)
class DayBalance:
    """Span k ends at sensor k. NaN where nothing was measured."""

    light: Floats  # (loops, spans, 2): before and after noon, if the loop had the usual flow and true sensors
    blocks: Floats  # likewise: how many went into that
    lost_share: Floats  # (loops, spans): the part of that light which an intact span loses again
    per_kelvin: Floats  # the part that one kelvin of rise is
    fluid_c: Floats
    light_j_m: Floats  # by loop: the day's light on a metre of its subfield's usual collector
    lit_s: Floats
    flow_kg_s: Floats  # NaN without a meter
    common_shed: Floats  # the part of the day's light that it shed by an order, or as its subfield's usual loop did
    over_limit_s: Floats
    idle: Floats  # (loops, collectors): the part for which it stood out of focus by itself, with its oil cool
    shed: Floats  # the part that it shed, or stood out of focus


@dataclass(frozen=True)
class OilWitness:
    """What the oil says of each collector, (loops, collectors, blocks)."""

    light: Floats  # over the usual collector's. NaN where the sensors cannot tell, or there was too little sun
    may_shed: Bools  # its oil was as hot as the plant lets it get
    steady: Bools  # (loops, blocks)

    @property
    def out(self) -> Bools:
        """For two blocks in a row: one may be a cloud."""
        low = self.light < C.out_of_focus
        return np.asarray(low & (np.roll(low, 1, axis=2) | np.roll(low, -1, axis=2)))

    @cached_property
    def focus(self) -> Floats:
        """Its light over that of its loop's tracking collectors, in the steady blocks."""
        tracking = np.where(self.out | self.may_shed, np.nan, self.light)
        level = np.nan_to_num(median(tracking.reshape(len(tracking), -1), 1), nan=1.0)
        return np.where(self.steady[:, None], self.light / level[:, None, None], np.nan)


@dataclass(frozen=True)
class _Compared:
    """For a kilogram of fluid and a metre of collector: (loops, spans, blocks). From `usual` on: (loops, blocks)."""

    own: Floats  # its light over the usual span's
    lost_j_kg_m: Floats
    one_kelvin_j_kg_m: Floats
    fluid_c: Floats
    usual_j_kg_m: Floats
    light_w_m: Floats
    steady: Bools
    lit: Bools


def collector_lengths_m(field: Field) -> Floats:
    """(loops, spans, collectors): how much of each collector lies in each span."""
    ends_m = np.full((len(field.loops), max(len(loop.collectors_m) for loop in field.loops), 2), np.nan)
    for row, loop in zip(ends_m, field.loops, strict=True):
        row[: len(loop.collectors_m)] = np.reshape(loop.collectors_m, (-1, 2))
    edges_m = np.column_stack([np.zeros(len(ends_m)), field.positions_m])[..., None]
    inside_m = np.minimum(edges_m[:, 1:], ends_m[:, None, :, 1]) - np.maximum(edges_m[:, :-1], ends_m[:, None, :, 0])
    return np.asarray(np.nan_to_num(inside_m).clip(0))


def in_blocks(values: Floats | Bools, step_s: float) -> Floats:
    """The last axis becomes two: the blocks, and the samples of each."""
    size = max(round(C.block_s / step_s), 1)
    return values[..., : values.shape[-1] // size * size].reshape(*values.shape[:-1], -1, size) * 1.0


def oil_witness(field: Field, day: DayTraces, sun: Sun) -> OilWitness:
    """`day.flow_kg_s` is that of the usual loop. It reads no focus tag."""
    lengths_m = collector_lengths_m(field)
    may_shed = _may_shed(field, day, lengths_m)
    rise_k_m = np.diff(in_blocks(day.temperature_c, day.step_s).mean(axis=-1), axis=1, prepend=np.nan) / _metres(
        lengths_m
    )
    rise_k_m[:, 0] = rise_k_m[:, 1]
    strong_k_m = _of_subfield(field, np.where(rise_k_m >= _of_subfield(field, rise_k_m)[:, None], rise_k_m, np.nan))
    heated = rise_k_m > 0.6 * strong_k_m[:, None]
    compared = _compared(field, day, sun, heated & _spans_without(may_shed, lengths_m))
    first_c = in_blocks(day.temperature_c[:, :1], day.step_s).mean(axis=-1)
    stands = first_c < _of_subfield(field, first_c)[:, None] - C.standing_k
    light = _of_collectors(np.where(compared.lit[:, None] & ~stands, compared.own, np.nan), lengths_m)
    return OilWitness(light, may_shed, compared.steady & compared.lit)


def day_balance(field: Field, day: DayTraces, sun: Sun, oil: OilWitness) -> tuple[DayBalance, Floats]:
    """Also the share of the light that each loop kept, (loops, blocks). `day.focus` has the tags that are believed."""
    lengths_m = collector_lengths_m(field)
    tags = in_blocks(day.focus, day.step_s).mean(axis=-1)
    out = oil.out | (np.isnan(oil.light) & (tags < 1 - C.in_focus))
    untagged_and_hot = np.isnan(tags) & _may_shed(field, day, lengths_m, as_held=False) & _short_of_flow(field, day)
    focused = _spans_without(oil.may_shed | untagged_and_hot | out | (tags < C.in_focus), lengths_m)
    compared = _compared(field, day, sun, focused)
    used = focused & np.isfinite(compared.own) & (compared.steady & compared.lit)[:, None]
    late = in_blocks(sun.after_noon, day.step_s).mean(axis=-1) > 0.5
    halves = np.stack([used & ~late, used & late], axis=2)
    enough = halves.sum(axis=3) >= C.fewest_blocks

    def while_used(values: Floats) -> Floats:
        return mean(np.where(used, values, np.nan), axis=-1)

    usual_j_kg_m = while_used(compared.usual_j_kg_m[:, None])
    light_w_m = compared.light_w_m * compared.lit
    unused = _unused_light(field, compared, oil.may_shed, out, while_used(compared.own))
    weight = light_w_m / np.maximum(light_w_m.sum(axis=1, keepdims=True), 1e-9)
    balance = DayBalance(
        np.where(enough, median(np.where(halves, compared.own[:, :, None], np.nan), -1), np.nan),
        enough * halves.sum(axis=3) * 1.0,
        while_used(compared.lost_j_kg_m) / usual_j_kg_m,
        while_used(compared.one_kelvin_j_kg_m) / usual_j_kg_m,
        while_used(compared.fluid_c),
        compared.light_w_m.sum(axis=1) * C.block_s,
        compared.lit.sum(axis=1) * C.block_s,
        median(np.where(compared.lit, in_blocks(day.flow_kg_s, day.step_s).mean(axis=-1), np.nan), -1),
        (unused.on_purpose * weight).sum(axis=1).clip(0),
        (day.temperature_c > _limit_c(field)).any(axis=1).sum(axis=1) * day.step_s,
        np.einsum("lcb,lb->lc", unused.idle, weight),
        np.einsum("lcb,lb->lc", out, weight) + (unused.too_hot * weight).sum(axis=1, keepdims=True).clip(0),
    )
    return balance, np.where(compared.lit, 1 - unused.too_hot - _of_loop(out, lengths_m), np.nan)


def _limit_c(field: Field) -> float:
    return field.fluid.limit_c if field.fluid.is_oil else C.salt_limit_c


def _metres(lengths_m: Floats) -> Floats:
    """Of collector in each span, (loops, spans, 1); NaN for none."""
    metres = lengths_m.sum(axis=2, keepdims=True)
    return np.where(metres > 0, metres, np.nan)


def _of_subfield(field: Field, values: Floats) -> Floats:
    """For each loop, its subfield's median over all spans: from (loops, spans, blocks) to (loops, blocks)."""
    groups = (values[field.subfield_index == at] for at in range(len(field.subfields)))
    return np.array([median(group.reshape(-1, values.shape[-1])) for group in groups])[field.subfield_index]


def _of_loop(marked: Bools, lengths_m: Floats) -> Floats:
    """The share of each loop's length that its marked collectors make, (loops, blocks)."""
    metres = lengths_m.sum(axis=1)
    return np.asarray(np.einsum("lc,lcb->lb", metres / np.maximum(metres.sum(axis=1, keepdims=True), 1), marked))


def _may_shed(field: Field, day: DayTraces, lengths_m: Floats, as_held: bool = True) -> Bools:
    """A collector sheds when its oil would get too hot, so the hottest outlets show where the plant holds them.

    Without `as_held`, it is as any plant might shed.
    """
    hottest_c = np.fmax.reduce(in_blocks(day.temperature_c, day.step_s), axis=-1)
    highest_c = in_blocks(day.temperature_c, day.step_s).mean(axis=-1) + C.sheds_within_k  # beyond it, it overshoots
    outlets_c = np.nan_to_num(np.fmax.reduce(np.fmin(hottest_c, highest_c), axis=1))
    lowest_c = min(field.fluid.usual_range_c[1] + 7, _limit_c(field)) - C.holds_from_k
    held_c = np.quantile(np.r_[outlets_c[outlets_c > lowest_c], lowest_c], 0.75) if as_held else lowest_c
    near = (hottest_c > held_c - C.sheds_within_k) * 1.0
    return np.asarray((lengths_m > 0).swapaxes(1, 2) @ near > 0)


def _short_of_flow(field: Field, day: DayTraces) -> Bools:
    """(loops, 1, blocks): its oil is clearly hotter than the usual loop's, so it is the first to shed."""
    oil_c = in_blocks(day.temperature_c, day.step_s).mean(axis=-1)
    above_k = oil_c - field.subfield_medians(oil_c)[field.subfield_index]
    return np.asarray(np.fmax.reduce(above_k, axis=1, keepdims=True) > C.sheds_within_k)


def _spans_without(marked: Bools, lengths_m: Floats) -> Bools:
    """(loops, spans, blocks): none of its collectors is marked, nor was in the block before."""
    now = ((lengths_m > 0) @ (marked * 1.0) == 0) & np.isfinite(_metres(lengths_m))
    return np.asarray(now & np.concatenate([now[..., :1], now[..., :-1]], axis=2))


def _header_c(field: Field, sensors_c: Floats, metres: Floats, focused: Bools) -> Floats:
    """What the loops' first sensors read, less what they usually gain before them."""
    rise_k_m = _of_subfield(
        field, np.where(focused, np.diff(sensors_c, axis=1, prepend=np.nan) / metres, np.nan)[:, :2]
    )
    inlet_c = np.where(focused[:, 0], sensors_c[:, 0] - rise_k_m * metres[:, 0], np.nan)
    enough = np.bincount(field.subfield_index)[field.subfield_index] >= C.fewest_loops
    return np.where(enough[:, None], _of_subfield(field, inlet_c[:, None]), np.nan)


def _compared(field: Field, day: DayTraces, sun: Sun, focused: Bools) -> _Compared:
    """light = flow · cp · rise + heat loss + what the span stores. The `focused` spans set the usual light."""
    metres = _metres(collector_lengths_m(field))
    downstream_c = in_blocks(day.temperature_c, day.step_s).mean(axis=-1)
    upstream_c = np.concatenate([_header_c(field, downstream_c, metres, focused)[:, None], downstream_c[:, :-1]], 1)
    fluid_c = (upstream_c + downstream_c) / 2
    one_kelvin = field.fluid.heat_capacity_j_kg_k(fluid_c) / metres
    taken_up = one_kelvin * (downstream_c - upstream_c)
    # Of one make in the reference weather: what a subfield's tubes lose beyond it cancels in the comparison.
    lost_w_m = intact_loss_w_m(PTR70, fluid_c) + FITTINGS_W_M_K * (fluid_c - REFERENCE_AMBIENT_C)
    stored_w_m = np.nan_to_num(
        field.front_kg_m(fluid_c) * one_kelvin * metres * np.gradient(fluid_c, C.block_s, axis=2)
    )
    usual = [_of_subfield(field, np.where(focused, one, np.nan)) for one in (taken_up, lost_w_m + stored_w_m)]
    flow_kg_s = _flow_kg_s(day, sun, *usual)
    through_kg_s = np.where(flow_kg_s > 0.5, flow_kg_s, np.nan)[:, None]
    light_j_kg_m = taken_up + (lost_w_m + stored_w_m) / through_kg_s
    usual_j_kg_m, steady = _usual_light(field, np.where(focused, light_j_kg_m, np.nan), _high_sun(sun, day.step_s))
    light_w_m = np.nan_to_num(usual_j_kg_m * flow_kg_s).clip(0)
    warms = usual_j_kg_m > C.least_rise_k_m * field.fluid.heat_capacity_j_kg_k(300.0)
    own = light_j_kg_m / np.where(usual_j_kg_m > 0, usual_j_kg_m, np.nan)[:, None]
    lit = (light_w_m > C.least_light_w_m) & warms
    return _Compared(own, lost_w_m / through_kg_s, one_kelvin, fluid_c, usual_j_kg_m, light_w_m, steady, lit)


def _flow_kg_s(day: DayTraces, sun: Sun, taken_up_j_kg_m: Floats, kept_back_w_m: Floats) -> Floats:
    """The meter's. Where it has none, the flow that would carry the sun's light, as the metered blocks scale that."""
    metered_kg_s = in_blocks(day.flow_kg_s, day.step_s).mean(axis=-1)
    dni_w_m2 = np.nan_to_num(day.dni_w_m2, nan=C.usual_dni_w_m2)
    sun_w_m = in_blocks(usual_light_w_m(sun, dni_w_m2), day.step_s).mean(axis=-1)
    bright = sun_w_m > 2 * C.least_light_w_m
    scale = median(np.where(bright, (metered_kg_s * taken_up_j_kg_m + kept_back_w_m) / sun_w_m.clip(1), np.nan), 1)
    light_w_m = np.nan_to_num(scale, nan=1.0).clip(0.5, 1.5)[:, None] * sun_w_m
    by_sun_kg_s = (light_w_m - kept_back_w_m) / np.where(taken_up_j_kg_m > 0, taken_up_j_kg_m, np.nan)
    return np.where(np.isnan(metered_kg_s), np.where(by_sun_kg_s < 20, by_sun_kg_s, np.nan), metered_kg_s)


def _high_sun(sun: Sun, step_s: float) -> Bools:
    """The blocks in which no row shades the next. Rows from east to west in winter get their least shaded ones."""
    turn_deg = in_blocks(np.abs(sun.tracking_deg), step_s).max(axis=-1)
    high = in_blocks(sun.elevation_deg, step_s).min(axis=-1) > C.lowest_sun_deg
    return np.asarray(high & (turn_deg < max(C.unshaded_deg, turn_deg.min() + 5)))


def _usual_light(field: Field, light: Floats, high_sun: Bools) -> tuple[Floats, Bools]:
    """A median polish: the light of the subfield's usual span, and the blocks in which it was steady.

    The spans' own levels are taken out first, so that it does not matter which of them were in focus.
    """
    level = np.ones((*light.shape[:2], 1))
    for _ in range(2):
        usual = _of_subfield(field, light / level)
        own = light / np.where(usual > 0, usual, np.nan)[:, None]
        level = np.nan_to_num(median(np.where(high_sun, own, np.nan), -1), nan=1.0).clip(0.2)[..., None]
    spread = 1.48 * _of_subfield(field, np.abs(own / level - 1))
    change = np.abs(np.gradient(usual, axis=1)) / np.where(usual > 0, usual, np.nan)
    return usual, high_sun & (spread < C.steady_spread) & (change < C.steady_change)


def _of_collectors(own: Floats, lengths_m: Floats) -> Floats:
    """By least squares. Collectors that share all their spans cannot be told apart, unless all of them are dark."""
    seen = np.isfinite(own).sum(axis=2) > 0.5 * np.isfinite(own).any(axis=1).sum(axis=1, keepdims=True)
    design = np.nan_to_num(lengths_m / _metres(lengths_m)) * seen[..., None]
    inverse = np.linalg.pinv(design, rcond=0.05)
    light = inverse @ np.where(seen[..., None], own, 0)
    by_itself = np.einsum("lcs,lsc->lc", inverse, design) > 0.7
    all_dark = np.fmax.reduce(np.where(seen[..., None], own, np.nan), axis=1) < C.out_of_focus
    return np.where((by_itself[..., None] | all_dark[:, None]) & (design.sum(axis=1) > 0)[..., None], light, np.nan)


@dataclass(frozen=True)
class _UnusedLight:
    idle: Bools  # (loops, collectors, blocks)
    too_hot: Floats  # (loops, blocks): the share that it shed to hold its outlet
    on_purpose: Floats  # the share that an order took, or that the subfield's usual loop shed too


def _unused_light(field: Field, compared: _Compared, may_shed: Bools, out: Bools, level: Floats) -> _UnusedLight:
    """`level` is each span's light while it sheds nothing. A hot loop sheds from its end: those are not idle."""
    lengths_m = collector_lengths_m(field)
    metres = _metres(lengths_m)
    of_loop = np.nan_to_num(median(level, 1), nan=1.0)[:, None]
    of_place = np.nan_to_num(field.subfield_medians(level / of_loop.clip(0.1)), nan=1.0)[field.subfield_index]
    level = np.where(np.isnan(level), of_loop * of_place, level)[..., None]
    hot = np.asarray(may_shed.any(axis=1))
    short = np.nan_to_num(1 - mean(compared.own, metres, 1) / mean(level + 0 * compared.own, metres, 1).clip(0.1))
    too_hot = np.where(hot, short - _of_loop(out, lengths_m), 0)
    tracks = ~out & (lengths_m.sum(axis=1) > 0)[..., None]
    one_after_tracks = np.logical_or.accumulate(tracks[:, ::-1], axis=1)[:, ::-1]
    cool_and_out = out & (~hot[:, None] | (one_after_tracks & ~may_shed))
    groups = field.subfield_index == np.arange(len(field.subfields))[:, None]
    alike = np.einsum("sl,lcb->scb", groups * 1.0, cool_and_out)[field.subfield_index]
    ordered = cool_and_out & (alike >= np.maximum(C.together * groups.sum(axis=1), 2)[field.subfield_index, None, None])
    common = field.subfield_medians(too_hot + _of_loop(out & ~cool_and_out, lengths_m))[field.subfield_index]
    return _UnusedLight(cool_and_out & ~ordered, too_hot, common * hot + _of_loop(ordered, lengths_m))
