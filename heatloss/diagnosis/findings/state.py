"""The state of the whole field: how many tubes have failed, named or not, what they cost, where, and how that moves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import timedelta
from math import hypot

import numpy as np

from heatloss.diagnosis.findings.census import Surveyed, census
from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.posterior.history import History
from heatloss.diagnosis.results import FieldState, Reason, SpanState
from heatloss.origin import Assumed
from heatloss.pricing import Operation, yearly_heat_mwh
from tof.arrays import Bools


@dataclass(frozen=True)
class Constants:
    compared_with_d: Assumed = 30
    count_sigma: Assumed = 0.15  # of one place's count
    surveyed_share: Assumed = 0.05  # of the tubes, from which the count is said to rest on a camera
    high_floor: Assumed = 1.3  # times the receiver model with usual fittings


C = Constants()


def field_state(operation: Operation, history: History, in_sight: Bools, survey: Surveyed | None) -> FieldState:
    assert history.baselines
    intact, counted, floor_kw = history.intact, census(history, in_sight, survey), history.baselines.floor_kw
    receivers, bare = (intact.receivers * in_sight).sum(axis=0), counted.bare_by_span
    days, since = history.tubes_since(history.smoother.window[-1].night - timedelta(C.compared_with_d))
    typical = int(np.isfinite(intact.lengths_m).sum(axis=1).argmax())  # its spans name the places
    loop, tube = intact.field.loops[typical], intact.tubes[typical]
    gas, spans = (counted.by_span - bare).clip(0), np.flatnonzero(receivers[: len(loop.sensors)]).tolist()
    heat_mwh = sum(
        yearly_heat_mwh(
            tube,
            operation,
            Loss("unknown", gas[at] * tube.air_w, bare[at] * tube.bare_w),
            operation.fluid_c(loop, at - 1, at),
        )
        for at in spans
    )
    state = FieldState(
        failed_receivers=round(counted.tubes),
        failed_receivers_range=counted.range,
        receivers_in_sight=int(receivers.sum()),
        heat_mwh_per_year=round(float(heat_mwh), 1),
        electricity_mwh_per_year=round(float(heat_mwh * operation.electric_efficiency), 1),
        money_per_year=None,
        currency=None,
        compared_days=days,
        change_receivers=round(float(since.sum())),
        floor_over_model=round(float(floor_kw[in_sight].sum() * 1000 / intact.model_w[in_sight].sum()), 2),
        along=tuple(
            SpanState(
                loop.span_name(at - 1, at),
                int(receivers[at]),
                round(float(counted.by_span[at]), 1),
                round(float(since[at]), 1),
            )
            for at in spans
        ),
        summary="",
    )
    return replace(
        state,
        reasons=tuple(_reasons(state, surveyed=bool(survey or history.anchors.seen_share.mean() > C.surveyed_share))),
    )


def _reasons(state: FieldState, surveyed: bool) -> Iterator[Reason]:
    (fewest, most), change = state.failed_receivers_range, state.change_receivers
    yield Reason(
        "count",
        {"receivers": state.receivers_in_sight, "count": state.failed_receivers, "fewest": fewest, "most": most},
    )
    if surveyed:
        yield Reason("count_by_survey")
    yield Reason("cost", {"heat": state.heat_mwh_per_year, "electricity": state.electricity_mwh_per_year})
    yield from _where(state)
    if state.compared_days:
        way = "count_raised" if change > 0 else "count_lowered" if change else "count_unmoved"
        yield Reason(way, {"days": state.compared_days, "count": abs(change)})
    if state.floor_over_model > C.high_floor:
        yield Reason("high_floor", {"share": state.floor_over_model - 1})


def _where(state: FieldState) -> Iterator[Reason]:
    """A place is named only if it holds more than its part by three deviations of a count."""
    if len(state.along) < 2 or not (rate := state.failed_receivers / state.receivers_in_sight):
        return
    worst = max(state.along, key=lambda span: (span.failed_receivers - rate * span.receivers) / span.receivers**0.5)
    due = rate * worst.receivers
    if worst.failed_receivers < due + 3 * hypot(due**0.5, C.count_sigma * due):
        yield Reason("spread_evenly")
    else:
        yield Reason("gathered", {"span": worst.span, "share": worst.failed_receivers / worst.receivers, "rate": rate})
