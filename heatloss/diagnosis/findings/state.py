"""The state of the whole field: how many tubes have failed, named or not, what they cost, where, and how that moves."""

from dataclasses import replace
from math import hypot

import numpy as np

from heatloss.diagnosis.findings.economics import Operation, yearly_heat_mwh
from heatloss.diagnosis.findings.kinds import Loss
from heatloss.diagnosis.memory.tracking import Tracker
from heatloss.diagnosis.old.baseline import Baseline
from heatloss.diagnosis.old.layout import SPANS
from heatloss.diagnosis.results import FieldState, SpanState
from heatloss.digits import significant
from tof.arrays import Z95, Floats

COMPARED_WITH_D = 30
COUNT_SIGMA = 0.15  # a tube's loss is not known better, with gases and coatings mixed
FLOOR_SIGMA_TUBES = 0.035  # a span: the floor's own error passes for that many small faults in each
HIGH_FLOOR = 1.3  # times the receiver model with usual fittings


def field_state(operation: Operation, tracker: Tracker, baseline: Baseline) -> FieldState:
    sound, seen = baseline.layout.sound, baseline.given.seen[:, SPANS]
    old, new = baseline.failed_tubes(), tracker.sudden()
    tubes = np.maximum(old.mean + new.tubes, 0) * seen
    total = float(tubes.sum())
    sigma = hypot(float(np.sqrt((old.sigma**2 * seen).sum())), COUNT_SIGMA * total, FLOOR_SIGMA_TUBES * seen.sum())
    days, since = tracker.tubes_since(COMPARED_WITH_D)
    along = _along(baseline, tubes.sum(axis=0), since)
    terms_kw = ((baseline.failed_kw() + new.terms_kw) * seen[..., None]).sum(axis=0)
    heat_mwh = _heat_mwh(operation, baseline, terms_kw)
    all_oxidised = Loss("unknown", *(1000 * terms_kw.clip(0).sum(axis=0)).tolist()).fewest_tubes(sound)
    electricity_mwh, prices = heat_mwh * operation.electric_efficiency, operation.prices
    state = FieldState(
        failed_receivers=round(total),
        failed_receivers_range=(max(0, round(min(total - Z95 * sigma, all_oxidised))), round(total + Z95 * sigma)),
        receivers_in_sight=sum(span.receivers for span in along),
        heat_mwh_per_year=round(heat_mwh, 1),
        electricity_mwh_per_year=round(electricity_mwh, 1),
        money_per_year=round(electricity_mwh * prices.electricity_per_mwh) if prices else None,
        currency=prices.currency if prices else None,
        compared_days=days,
        change_receivers=round(float(since.sum())),
        floor_over_model=round(float(baseline.floor_kw[seen].sum() * 1000 / sound.model_w[seen].sum()), 2),
        along=along,
        summary="",
    )
    return replace(state, summary=_paragraph(state))


def _typical_loop(baseline: Baseline) -> int:
    """One of the loops with most sensors, whose spans name the places."""
    return int(np.isfinite(baseline.layout.sound.lengths_m).sum(axis=1).argmax())


def _along(baseline: Baseline, tubes: Floats, since: Floats) -> tuple[SpanState, ...]:
    sound, seen = baseline.layout.sound, baseline.given.seen[:, SPANS]
    loop, receivers = sound.field.loops[_typical_loop(baseline)], (sound.receivers * seen).sum(axis=0)
    return tuple(
        SpanState(
            loop.span_name(at - 1, at), int(receivers[at]), round(float(tubes[at]), 1), round(float(since[at]), 1)
        )
        for at in range(len(loop.sensors))
        if receivers[at]
    )


def _heat_mwh(operation: Operation, baseline: Baseline, terms_kw: Floats) -> float:
    sound = baseline.layout.sound
    loop = sound.field.loops[_typical_loop(baseline)]
    return sum(
        yearly_heat_mwh(
            sound.tube, operation, Loss("unknown", gas_w, bare_w, hot_w), operation.fluid_c(loop, at - 1, at)
        )
        for at, (gas_w, bare_w, hot_w) in enumerate((1000 * terms_kw[: len(loop.sensors)].clip(0)).tolist())
    )


def _paragraph(state: FieldState) -> str:
    fewest, most = state.failed_receivers_range
    money = f", or {significant(state.money_per_year)} {state.currency}" if state.money_per_year is not None else ""
    sentences = [
        f"Of the {state.receivers_in_sight:,} receivers in sight, about {state.failed_receivers:,} ({fewest:,} to "
        f"{most:,}) have probably failed, those too small to name included.",
        f"They cost about {significant(state.heat_mwh_per_year)} MWh of heat a year: "
        f"{significant(state.electricity_mwh_per_year)} MWh of electricity{money}.",
        _where(state),
        _moved(state),
    ]
    if state.floor_over_model > HIGH_FLOOR:
        sentences.append(
            f"Even the best spans lose {state.floor_over_model - 1:.0%} more than the receiver model allows, so nearly "
            "all may hold failed tubes, or the coating has aged. The count is then too low; check the tube in the "
            "plant file, and take an infrared look at one good loop."
        )
    return " ".join(filter(None, sentences))


def _where(state: FieldState) -> str:
    """A place is named only if it holds more than its part by three deviations of a count."""
    rate = state.failed_receivers / max(state.receivers_in_sight, 1)
    if not rate:
        return ""
    worst = max(state.along, key=lambda span: (span.failed_receivers - rate * span.receivers) / span.receivers**0.5)
    due = rate * worst.receivers
    if worst.failed_receivers < due + 3 * hypot(due**0.5, COUNT_SIGMA * due):
        return "No part of the loops stands out."
    share = worst.failed_receivers / worst.receivers
    return f"They gather in span {worst.span}: {share:.1%} of its tubes, against {rate:.1%} in all."


def _moved(state: FieldState) -> str:
    if not state.compared_days:
        return ""
    period = f"in the last {state.compared_days} days" if state.compared_days > 1 else "since the night before"
    if not state.change_receivers:
        return f"Sudden failures and repairs have not moved the count {period}."
    way = "raised" if state.change_receivers > 0 else "lowered"
    return f"Sudden failures and repairs have {way} the count by about {abs(state.change_receivers)} {period}."
