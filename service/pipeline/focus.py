"""What the collectors' focus tags say, as far as the oil bears it out; and the setting that would mend them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from heatloss.account.hours import Sun
from heatloss.day.balance import OilWitness, in_blocks
from ingest.grid import on_grid
from ingest.samples import FIRST_CODE, Flag, Samples, Series, Times, state_number
from service.plant.loading import Plant
from service.plant.schema import Focus
from tof.arrays import Bools, Floats, median, spread
from tof.screening.checks import Check, Removed

IN_FOCUS_DEG, OUT_OF_FOCUS_DEG = 1.0, 5.0  # off the sun
PARTLY = 0.5
CLAIMS_BELOW = 0.75  # a tag that says less claims that its collector gives clearly less light; a hot one may well
BELIED_BY = 0.45  # the oil shows this much more light than the tag, or this much less
FEWEST_FALSE_BLOCKS = 3  # wholly out of focus; or twice as many, half out of it
ALL_WRONG = 0.3  # of the tags that claim anything: so many are wrong only if a setting is
CLOCK_SHIFTS_MINUTES = (-180, -120, -60, -30, 30, 60, 120, 180)


@dataclass(frozen=True)
class _Reading:
    """One way to read the tags, with the line of the plant file that says so."""

    check: Check
    setting: str
    focus: Floats


def screened_focus(
    plant: Plant, samples: Samples, grid_ns: Times, sun: Sun, oil: OilWitness
) -> tuple[Floats, list[Removed]]:
    """(loops, collectors, samples): 1 in focus and 0 out of it. NaN without a tag, or for one that the oil belies."""
    meaning = plant.file.focus
    step_s = float(grid_ns[1] - grid_ns[0]) / 1e9
    raw = _raw(plant, samples, grid_ns, oil.light.shape[1])
    focus = _as_focus(raw, meaning, sun)
    if meaning.stow_tag in samples:
        focus[..., _is_among(_held(samples[meaning.stow_tag], grid_ns), meaning.stowed)] = 0
    said = in_blocks(focus, step_s).mean(axis=-1)
    claimed = np.where(
        (said < np.where(oil.may_shed, 1 - CLAIMS_BELOW, CLAIMS_BELOW)) & np.isfinite(oil.focus), 1 - said, 0
    )
    judged = claimed.sum(axis=2)
    false_blocks = (claimed * (oil.focus > said + BELIED_BY)).sum(axis=2)
    wrong = (false_blocks >= FEWEST_FALSE_BLOCKS) & (false_blocks > 0.6 * judged)
    if not wrong.any():
        return focus, []
    hours = float(false_blocks.max() / 6)
    tags = tuple(
        plant.field.loops[loop].focus_tags[at]
        for loop, at in np.argwhere(wrong & np.isfinite(raw).any(axis=2)).tolist()
    )
    if not tags or wrong.sum() < max(ALL_WRONG * (judged >= FEWEST_FALSE_BLOCKS).sum(), 3):
        return np.where(wrong[..., None], np.nan, focus), [
            Removed(Check.STALE_FOCUS, tags or (meaning.stow_tag or "",), hours)
        ]

    def misfit(tried: Floats) -> int:
        return int((np.abs(in_blocks(tried, step_s).mean(axis=-1) - oil.focus) > BELIED_BY).sum())

    best = min(_other_readings(plant, raw, sun, oil, step_s), key=lambda one: misfit(one.focus))
    if misfit(best.focus) > 0.4 * misfit(focus):
        return focus * np.nan, [Removed(Check.FOCUS_UNFIT, tags, hours)]
    return focus * np.nan, [Removed(best.check, tags, hours, setting=best.setting)]


def _raw(plant: Plant, samples: Samples, grid_ns: Times, collectors: int) -> Floats:
    raw = np.full((len(plant.field.loops), collectors, len(grid_ns)), np.nan)
    for row, loop in zip(raw, plant.field.loops, strict=True):
        for at, series in ((at, samples[tag]) for at, tag in enumerate(loop.focus_tags) if tag in samples):
            row[at] = (
                on_grid(series, grid_ns, "auto", None) if plant.file.focus.kind == "angle" else _held(series, grid_ns)
            )
    return raw


def _as_focus(raw: Floats, meaning: Focus, sun: Sun) -> Floats:
    if meaning.kind == "angle":
        sign = 1 if meaning.angle_grows == "west" else -1
        off_deg = np.abs(raw - meaning.noon_angle_deg - sign * sun.tracking_deg)
        return np.asarray(np.where(off_deg < IN_FOCUS_DEG, 1, PARTLY * (off_deg < OUT_OF_FOCUS_DEG)) + 0 * raw)
    full, none = (state_number(states[0]) if states else np.nan for states in (meaning.in_focus, meaning.out_of_focus))
    between = (raw - none) / (full - none or np.nan)  # a mean over a minute, or a percentage
    partly = np.where((between > 0) & (between < 1) & (max(full, none) < FIRST_CODE), between, PARTLY)
    return np.asarray(
        np.where(_is_among(raw, meaning.in_focus), 1, partly * ~_is_among(raw, meaning.out_of_focus)) + 0 * raw
    )


def _other_readings(plant: Plant, raw: Floats, sun: Sun, oil: OilWitness, step_s: float) -> Iterator[_Reading]:
    meaning = plant.file.focus
    focus = _as_focus(raw, meaning, sun)
    other_end = "outlet" if meaning.counts_from == "inlet" else "inlet"
    yield _Reading(Check.FOCUS_BACKWARDS, f'counts_from = "{other_end}"', focus[:, ::-1])
    pattern = re.sub(r"{\w+}", "*", plant.file.loop.focus_tag or "*")
    for minutes in CLOCK_SHIFTS_MINUTES:
        setting = f'time_offsets = [{{ tags = "{pattern}", minutes = {minutes} }}]'
        yield _Reading(
            Check.FOCUS_CLOCK, setting, _as_focus(np.roll(raw, round(60 * minutes / step_s), axis=2), meaning, sun)
        )
    in_the_sun = (oil.focus > 1 - BELIED_BY / 3) & ~oil.may_shed
    tracking = in_blocks(raw, step_s)[in_the_sun]
    if meaning.kind == "angle":
        sun_deg = np.broadcast_to(in_blocks(sun.tracking_deg, step_s), (*oil.light.shape, tracking.shape[1]))[
            in_the_sun
        ]
        noon_deg = {"west": (tracking - sun_deg).ravel(), "east": (tracking + sun_deg).ravel()}
        grows = min(noon_deg, key=lambda side: float(spread(noon_deg[side])))
        changes: dict[str, object] = {"noon_angle_deg": round(float(median(noon_deg[grows])), 1), "angle_grows": grows}
        setting = 'noon_angle_deg = {noon_angle_deg}, angle_grows = "{angle_grows}"'.format(**changes)
    else:
        full = _commonest(tracking)
        none = _commonest(
            raw[..., [0, -1]][raw[..., [0, -1]] != full]
        )  # at sunrise and sunset, the collectors are stowed
        none = none if np.isfinite(none) else float(full == 0)
        changes = {"in_focus": [full], "out_of_focus": [none]}
        setting = f"in_focus = [{full:g}], out_of_focus = [{none:g}]" if full < FIRST_CODE else 'in_focus = ["…"]'
    yield _Reading(Check.FOCUS_MEANING, setting, _as_focus(raw, meaning.model_copy(update=changes), sun))


def _commonest(values: Floats) -> float:
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    return float(distinct[counts.argmax()]) if len(distinct) else np.nan


def _held(series: Series, grid_ns: Times) -> Floats:
    """A state stands until the next sample. NaN before the first, and from a bad one on."""
    values = np.r_[np.nan, np.where(series.flag == Flag.GOOD, series.value, np.nan)]
    return np.asarray(values[np.searchsorted(series.time_ns, grid_ns, side="right")])


def _is_among(state: Floats, states: list[float | str]) -> Bools:
    return np.isin(state, [state_number(one) for one in states])
