"""The loops in order, worst first; and storms."""

from dataclasses import dataclass, replace
from datetime import timedelta
from math import hypot, inf, isnan

import numpy as np

from heatloss.diagnosis.intact import IntactField
from heatloss.diagnosis.kinds import receivers_between
from heatloss.diagnosis.mixture.components import AT_REFERENCE
from heatloss.diagnosis.posterior.history import SpanHistory
from heatloss.diagnosis.posterior.spans import SpanPosterior, Stretches
from heatloss.diagnosis.state_space import EXCESS, Normal
from heatloss.diagnosis.verdict import Verdicts
from heatloss.findings.field_logs import SHORTEST_TREND_D, YEAR_D, FlowLog
from heatloss.findings.limits import smallest_new_w, smallest_old_w
from heatloss.findings.spans import Judged, LoopFacts, judged_spans
from heatloss.night.peak_method import FLAGGED_QUADRANT, QUADRANT_ADVICE, PeakResult, flagged_ranks, quadrants
from heatloss.origin import Assumed
from heatloss.pricing import Operation, as_at_night_w, yearly_loss
from heatloss.results import FLAGGED, VERDICTS, LoopFinding, Reason, ReceiverRange, Storm
from tof.arrays import Z95, Floats
from tof.field import Loop


@dataclass(frozen=True)
class Estimates:
    """For each loop; losses in W."""

    facts: list[LoopFacts]
    reference_w: Floats  # from the first sensor to the last
    trend_w_d: Normal | None

    @classmethod
    def of(
        cls,
        history: SpanHistory,
        stretches: list[Stretches],
        verdicts: Verdicts,
        flows: FlowLog,
    ) -> "Estimates":
        assert history.baselines
        intact = history.intact
        layout = history.smoother.layout
        fluid_c = [flows.fluid_c] * len(stretches)
        by_loop = (
            intact.tubes,
            intact.field.loops,
            flows.flow_sigma.tolist(),
            fluid_c,
            stretches,
            verdicts,
            smallest_old_w(history),
            smallest_new_w(history),
        )
        own_kw = history.baselines.own.mean @ history.variables.sums(AT_REFERENCE).T
        steps_kw = history.with_argon(history.smoother.tonight).mean @ layout.steps({"gas": 1.0, "bare": 1.0}).T
        return cls(
            list(map(LoopFacts, *by_loop)),
            1000 * np.nansum((history.baselines.floor_kw + own_kw + steps_kw)[:, 1:], axis=1),
            _trend_w_d(history),
        )


def _trend_w_d(history: SpanHistory) -> Normal | None:
    """Each loop's rate of change: its steady creep, and its steps over the nights that are kept."""
    layout = history.smoother.layout
    first = history.changed[0]
    last = history.changed[-1]
    if (days := (last.night - first.night).days) < SHORTEST_TREND_D:
        return None
    by_span = np.eye(layout.size)[layout.rate(layout.of["gas"])] * EXCESS["gas"]
    rates = history.smoother.tonight.along((np.isfinite(history.intact.lengths_m[:, 1:]) @ by_span[1:])[:, None, :])
    sigma_kw_d = np.hypot(rates.sigma[:, 0], np.hypot(first.loops_kw.sigma, last.loops_kw.sigma) / days)
    return Normal(1000 * (rates.mean[:, 0] + (last.loops_kw.mean - first.loops_kw.mean) / days), 1000 * sigma_kw_d)


def rank(
    intact: IntactField, operation: Operation, estimates: Estimates | None, flows: FlowLog
) -> tuple[LoopFinding, ...]:
    """By verdict, then by excess loss; loops without a verdict by their heat loss."""
    peaks = flows.peak_averages
    rows = []
    weights_w = []
    places = flagged_ranks(peaks)
    for at, (loop, quadrant) in enumerate(zip(intact.field.loops, quadrants(peaks), strict=True)):
        row = LoopFinding(
            loop=loop.name,
            evidence="",
            reasons=(Reason("needs_a_date" if flows.flow_sigma[at] else "loop_not_measured"),),
            peak_method_flag=quadrant == FLAGGED_QUADRANT,
            peak_method_quadrant=quadrant,
            peak_method_advice=QUADRANT_ADVICE[quadrant] if quadrant else None,
            peak_method=PeakResult.rounded(peaks[at]),
            peak_method_rank=places.get(at),
        )
        weight_w = 0.0
        if estimates and not all(isnan(e.resolution_w) for e in estimates.facts[at].stretches.single):
            row, weight_w = _judged(row, operation, estimates, at)
        rows.append(row)
        weights_w.append(weight_w)
    loss_w = np.nan_to_num(flows.heat_loss_w, nan=-np.inf)
    order = sorted(range(len(rows)), key=lambda at: (VERDICTS.index(rows[at].verdict), -weights_w[at], -loss_w[at]))
    return tuple(replace(rows[at], rank=place) for place, at in enumerate(order, 1))


def _judged(row: LoopFinding, operation: Operation, estimates: Estimates, at: int) -> tuple[LoopFinding, float]:
    """Also what it is ranked by: its excess loss, and for hydrogen a loss at night that would cost as much."""
    facts = estimates.facts[at]

    def weight_w(one: Judged) -> float:
        day_c = operation.fluid_c(facts.loop, one.span.first, one.span.last)
        return (one.finding.excess_loss_w or 0) + (as_at_night_w(facts.tube, one.loss, day_c) if one.loss else 0)

    spans = [_with_yearly_loss(facts, operation, one) for one in judged_spans(facts)]
    trend = estimates.trend_w_d
    verdict = min((one.finding.verdict for one in spans), key=VERDICTS.index)
    worst = sorted((one for one in spans if one.finding.verdict == verdict), key=lambda one: -weight_w(one))
    old_w = max(filter(None, (one.finding.smallest_old_fault_w for one in spans)), default=None)
    new_w = max(filter(None, (one.finding.smallest_new_fault_w for one in spans)), default=None)
    told = [one.finding for one in spans if one.span.repaired_on or verdict == "unknown"]
    reasons = [reason for one in told for reason in (Reason("of_span", {"span": one.span}), *one.reasons)]
    row = replace(
        row,
        verdict=verdict,
        reasons=tuple(reasons) or (Reason("no_excess_in_loop", {"smallest": old_w}),),
        excess_loss_w=sum(one.finding.excess_loss_w or 0 for one in worst) if verdict != "unknown" else None,
        excess_loss_u95_w=round(hypot(*(one.finding.excess_loss_u95_w or 0 for one in worst)))
        if verdict != "unknown"
        else None,
        reference_loss_w=round(estimates.reference_w[at]),
        trend_w_per_year=round(trend.mean[at] * YEAR_D) if trend else None,
        trend_u95_w_per_year=round(Z95 * trend.sigma[at] * YEAR_D) if trend else None,
        smallest_old_fault_w=old_w,
        smallest_new_fault_w=new_w,
        out_of_sight=_out_of_sight(facts.loop, facts.stretches.single),
        spans=tuple(one.finding for one in spans),
    )
    return _flagged(row, worst) if verdict in FLAGGED else row, sum(map(weight_w, worst))


def _flagged(row: LoopFinding, worst: list[Judged]) -> LoopFinding:
    counts = [one.finding.failed_receivers for one in worst if one.finding.failed_receivers]
    return replace(
        row,
        span=worst[0].finding.span,
        since=worst[0].finding.since,
        kind=worst[0].finding.kind,
        failed_receivers=(sum(fewest for fewest, _ in counts), sum(most for _, most in counts)),
        reasons=tuple(reason for one in worst for reason in one.finding.reasons),
    )


def _with_yearly_loss(facts: LoopFacts, operation: Operation, one: Judged) -> Judged:
    if not one.loss:
        return one
    day_c = operation.fluid_c(facts.loop, one.span.first, one.span.last)
    cost = yearly_loss(facts.tube, operation, one.loss, day_c)
    return replace(one, finding=replace(one.finding, cost=cost))


def _out_of_sight(loop: Loop, spans: list[SpanPosterior]) -> tuple[ReceiverRange, ...]:
    """The receivers before the first span that has been measured, and after the last."""
    seen = [e for e in spans if not isnan(e.resolution_w)]
    before = loop.position_m(seen[0].first)
    after = loop.position_m(seen[-1].last)
    return receivers_between(loop, -inf, before) + receivers_between(loop, after, inf)


# Many new faults in one night are one event, such as a hailstorm.


@dataclass(frozen=True)
class _StormConstants:
    fewest_spans: Assumed = 6
    fewest_sure: Assumed = 3  # of them; the others may still be on watch
    fewest_loops: Assumed = 3
    least_share: Assumed = 0.01  # of all spans: fifty times what fails in a usual night
    within_d: Assumed = 1  # a span may be dated this much off


STORM = _StormConstants()


def storms_in(ranking: tuple[LoopFinding, ...]) -> tuple[Storm, ...]:
    spans = [(row.loop, span) for row in ranking for span in row.spans]
    new = [(loop, span) for loop, span in spans if span.verdict in FLAGGED and span.since and span.rise_w]
    storms = []
    while new:
        days = [span.since for _, span in new if span.since]
        day = max(sorted(set(days)), key=days.count)
        hit = [(loop, span) for loop, span in new if span.since and abs(span.since - day) <= timedelta(STORM.within_d)]
        if (
            days.count(day) < max(STORM.fewest_spans, STORM.least_share * len(spans))
            or len(dict(hit)) < STORM.fewest_loops
        ):
            break
        if sure := [(loop, span) for loop, span in hit if span.verdict == "vacuum_loss"]:
            places = tuple(sorted((loop, span.span) for loop, span in sure))
            storms += [Storm(day, places, sum(span.rise_w or 0 for _, span in sure))] * (len(sure) >= STORM.fewest_sure)
        new = [one for one in new if one not in hit]
    return tuple(sorted(storms, key=lambda storm: storm.night))
