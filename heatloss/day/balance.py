"""One day's traces, reduced to the light on each span against its subfield's. It needs no night.

Spans are compared within the same ten minutes, so the DNI, the angle of incidence and the meter's scale cancel.
"""

from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.intact import FITTINGS_W_M_K, REFERENCE
from heatloss.night.balance import REFERENCE_AMBIENT_C
from heatloss.night.hot_hours import DayTraces
from heatloss.origin import Assumed
from heatloss.receiver import PTR70, Receiver
from tof.arrays import Bools, Floats, mean, median
from tof.field import Field


@dataclass(frozen=True)
class _BalanceConstants:
    block_s: Assumed = 600.0
    in_focus: Assumed = 0.995
    out_of_focus: Assumed = 0.05
    least_light_w_m: Assumed = 500.0  # a fifth of full sun
    least_rise_k_m: Assumed = 0.05  # a third of the usual
    unmetered_light_w_m: Assumed = 2400.0
    steady_spread: Assumed = 0.04  # of the spans about their own levels; clouds make it more
    steady_change: Assumed = 0.2  # of the light, from one block to the next
    fewest_blocks: Assumed = 3  # in a half of the day
    fewest_loops: Assumed = 6  # whose median is a yardstick
    salt_limit_c: Assumed = 600.0
    sheds_within_k: Assumed = 12.0  # of the limit; with no focus tags, such a span may be out of focus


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
    common_shed: Floats  # the part of the day's light that the subfield's usual loop shed
    over_limit_s: Floats
    idle: Floats  # (loops, collectors): the part for which it stood out of focus while the others tracked
    shed: Floats  # the part that it shed, or stood idle


def collector_lengths_m(field: Field) -> Floats:
    """(loops, spans, collectors): how much of each collector lies in each span."""
    ends_m = np.full((len(field.loops), max(len(loop.collectors_m) for loop in field.loops), 2), np.nan)
    for row, loop in zip(ends_m, field.loops, strict=True):
        row[: len(loop.collectors_m)] = np.reshape(loop.collectors_m, (-1, 2))
    edges_m = np.column_stack([np.zeros(len(ends_m)), field.positions_m])[..., None]
    inside_m = np.minimum(edges_m[:, 1:], ends_m[:, None, :, 1]) - np.maximum(edges_m[:, :-1], ends_m[:, None, :, 0])
    return np.asarray(np.nan_to_num(inside_m).clip(0))


def day_balance(field: Field, day: DayTraces, high_sun: Bools, after_noon: Bools) -> DayBalance:
    """`day.flow_kg_s` is that of the usual loop. While the sun is `high`, no row shades the next."""
    size = max(round(C.block_s / day.step_s), 1)
    lengths_m = collector_lengths_m(field)
    limit_c = field.fluid.limit_c if field.fluid.is_oil else C.salt_limit_c

    def blocks(values: Floats | Bools) -> Floats:
        whole = values[..., : values.shape[-1] // size * size]
        return np.asarray(whole.reshape(*values.shape[:-1], -1, size).mean(axis=-1))

    focus = blocks(day.focus)
    downstream_c = blocks(day.temperature_c)
    metered_kg_s = blocks(day.flow_kg_s)
    focused = _focused(focus, lengths_m, downstream_c < limit_c - C.sheds_within_k)
    upstream_c = np.concatenate([_header_c(field, downstream_c, lengths_m, focused)[:, None], downstream_c[:, :-1]], 1)
    heating = _heating(field, upstream_c, downstream_c, metered_kg_s, lengths_m.sum(axis=2), focused)
    own, usual, steady = _against_subfield(
        field, np.where(focused, heating.light_j_kg_m, np.nan), blocks(high_sun) == 1
    )
    light_w_m = np.nan_to_num(usual * heating.flow_kg_s).clip(0)
    lit = (light_w_m > C.least_light_w_m) & (usual > C.least_rise_k_m * field.fluid.heat_capacity_j_kg_k(300.0))
    used = np.isfinite(own) & (steady & lit)[:, None]
    late = blocks(after_noon) > 0.5
    halves = np.stack([used & ~late, used & late], axis=2)
    enough = halves.sum(axis=3) >= C.fewest_blocks
    weight = light_w_m / np.maximum(light_w_m.sum(axis=1, keepdims=True), 1e-9)
    hottest_c = np.fmax.reduce(downstream_c, axis=1)
    runs_hot = hottest_c > field.subfield_medians(hottest_c)[field.subfield_index]
    idle, shed, common = _unused_light(field, np.nan_to_num(focus, nan=1.0), runs_hot, lengths_m.sum(axis=1), weight)

    def while_used(values: Floats) -> Floats:
        return mean(np.where(used, values, np.nan), axis=-1)

    usual_j_kg_m = while_used(usual[:, None])
    return DayBalance(
        np.where(enough, median(np.where(halves, own[:, :, None], np.nan), -1), np.nan),
        enough * halves.sum(axis=3) * 1.0,
        while_used(heating.lost_j_kg_m) / usual_j_kg_m,
        while_used(heating.one_kelvin_j_kg_m) / usual_j_kg_m,
        while_used((upstream_c + downstream_c) / 2),
        light_w_m.sum(axis=1) * size * day.step_s,
        lit.sum(axis=1) * size * day.step_s,
        median(np.where(lit, metered_kg_s, np.nan), -1),
        common,
        (day.temperature_c > limit_c).any(axis=1).sum(axis=1) * day.step_s,
        idle,
        shed,
    )


@dataclass(frozen=True)
class _Heating:
    """For a kilogram of fluid and a metre of collector: (loops, spans, blocks)."""

    light_j_kg_m: Floats
    lost_j_kg_m: Floats
    one_kelvin_j_kg_m: Floats
    flow_kg_s: Floats  # (loops, blocks)


def _of_subfield(field: Field, values: Floats) -> Floats:
    """For each loop, its subfield's median over all spans: from (loops, spans, blocks) to (loops, blocks)."""
    groups = (values[field.subfield_index == at] for at in range(len(field.subfields)))
    return np.array([median(group.reshape(-1, values.shape[-1])) for group in groups])[field.subfield_index]


def _focused(focus: Floats, lengths_m: Floats, below_limit: Bools) -> Bools:
    """(loops, spans, blocks): all its collectors were in focus, and in the block before too."""
    touches = (lengths_m > 0) * 1.0
    off, untold = (touches @ (flag * 1.0) > 0 for flag in (focus < C.in_focus, np.isnan(focus)))
    now = ~off & (~untold | below_limit) & (touches.sum(axis=2, keepdims=True) > 0)
    return np.asarray(now & np.concatenate([now[..., :1], now[..., :-1]], axis=2))


def _header_c(field: Field, sensors_c: Floats, lengths_m: Floats, focused: Bools) -> Floats:
    """What the loops' first sensors read, less what they usually gain before them."""
    metres = np.where(lengths_m.sum(axis=2) > 0, lengths_m.sum(axis=2), np.nan)[..., None]
    rise_k_m = _of_subfield(
        field, np.where(focused, np.diff(sensors_c, axis=1, prepend=np.nan) / metres, np.nan)[:, :2]
    )
    inlet_c = np.where(focused[:, 0], sensors_c[:, 0] - rise_k_m * metres[:, 0], np.nan)
    enough = np.bincount(field.subfield_index)[field.subfield_index] >= C.fewest_loops
    return np.where(enough[:, None], _of_subfield(field, inlet_c[:, None]), np.nan)


def _heating(
    field: Field, upstream_c: Floats, downstream_c: Floats, flow_kg_s: Floats, metres: Floats, focused: Bools
) -> _Heating:
    """light = flow · cp · rise + heat loss + what the span stores"""
    fluid_c = (upstream_c + downstream_c) / 2
    per_metre = 1 / np.where(metres > 0, metres, np.nan)[..., None]
    one_kelvin = field.fluid.heat_capacity_j_kg_k(fluid_c) * per_metre
    taken_up = one_kelvin * (downstream_c - upstream_c)
    guessed_kg_s = C.unmetered_light_w_m / _of_subfield(field, np.where(focused & (taken_up > 0), taken_up, np.nan))
    flow_kg_s = np.where(np.isnan(flow_kg_s), np.where(guessed_kg_s < 20, guessed_kg_s, np.nan), flow_kg_s)
    through_kg_s = np.where(flow_kg_s > 0.5, flow_kg_s, np.nan)[:, None]
    lost_w_m = _usual_loss_w_m(fluid_c)
    stored_w_m = field.front_kg_m(fluid_c) * one_kelvin / per_metre * np.gradient(fluid_c, C.block_s, axis=2)
    light = taken_up + (lost_w_m + np.nan_to_num(stored_w_m)) / through_kg_s
    return _Heating(light, lost_w_m / through_kg_s, one_kelvin, flow_kg_s)


def _usual_loss_w_m(fluid_c: Floats) -> Floats:
    """Of one make in the reference weather. What a subfield's tubes lose beyond it cancels in the comparison."""
    nodes_c = np.linspace(50, C.salt_limit_c, 23)
    receiver_w_m = Receiver(PTR70, "vacuum").at_temperature(nodes_c, REFERENCE).heat_loss_w_m
    return np.asarray(np.interp(fluid_c, nodes_c, receiver_w_m) + FITTINGS_W_M_K * (fluid_c - REFERENCE_AMBIENT_C))


def _against_subfield(field: Field, light: Floats, high_sun: Bools) -> tuple[Floats, Floats, Bools]:
    """A median polish: each span's light over the subfield's, that light, and the blocks in which it was steady.

    The spans' own levels are taken out first, so that it does not matter which of them were in focus.
    """
    level = np.ones((*light.shape[:2], 1))
    for _ in range(2):
        usual = _of_subfield(field, light / level)
        own = light / np.where(usual > 0, usual, np.nan)[:, None]
        level = np.nan_to_num(median(np.where(high_sun, own, np.nan), -1), nan=1.0).clip(0.2)[..., None]
    spread = 1.48 * _of_subfield(field, np.abs(own / level - 1))
    change = np.abs(np.gradient(usual, axis=1)) / np.where(usual > 0, usual, np.nan)
    return own, usual, high_sun & (spread < C.steady_spread) & (change < C.steady_change)


def _unused_light(
    field: Field, focus: Floats, runs_hot: Bools, metres: Floats, weight: Floats
) -> tuple[Floats, Floats, Floats]:
    """Parts of the day's light: idle and shed, by collector, and what the usual loop shed.

    A loop that runs hotter than the others has no use for more light, so it sheds, and does not stand idle.
    """
    others = field.subfield_medians(focus)[field.subfield_index]
    stands = (focus <= C.out_of_focus) & (others >= C.in_focus) & ~runs_hot[:, None]
    of_loop = np.einsum("lc,lcb->lb", metres, 1 - focus) / np.maximum(metres.sum(axis=1, keepdims=True), 1)
    common = (field.subfield_medians(of_loop)[field.subfield_index] * weight).sum(axis=1)
    return np.einsum("lcb,lb->lc", stands, weight), np.einsum("lcb,lb->lc", 1 - focus, weight), common
