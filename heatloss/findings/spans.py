"""From each stretch's posterior and verdict to its finding: reasons, sizes, kinds, places and hot hours."""

from dataclasses import dataclass, replace
from datetime import date
from math import hypot, isinf, isnan
from statistics import NormalDist

from heatloss.diagnosis.intact import REFERENCE_FLUID_C, SMALLEST_FAULT, TubeLosses
from heatloss.diagnosis.kinds import Loss, failed_receivers, loss_of, receivers_between
from heatloss.diagnosis.posterior.spans import SpanPosterior, Stretches, Watts
from heatloss.diagnosis.verdict import VERDICT, is_suspect
from heatloss.origin import Assumed
from heatloss.results import FLAGGED, Reason, SpanFinding, Verdict
from tof.arrays import Z95, Floats
from tof.field import Loop


@dataclass(frozen=True)
class _FindingConstants:
    scaling_sigma: Assumed = 0.08  # of an excess, in carrying it from the night's weather to reference conditions
    scaling_sigma_k: Assumed = 1.2e-3  # more, for each kelvin between them
    shelter_sigma: Assumed = 0.16  # more, of what follows the wind
    unknown_wind: Assumed = 2.0  # times that, where the wind is not recorded


C = _FindingConstants()
TAIL = 0.025  # of a 95% interval


@dataclass(frozen=True)
class Judged:
    """`loss` is None unless the stretch is flagged."""

    span: SpanPosterior
    finding: SpanFinding
    loss: Loss | None = None


@dataclass(frozen=True)
class LoopFacts:
    """All that the findings of one loop rest on."""

    tube: TubeLosses
    loop: Loop
    flow_sigma: float
    fluid_c: float  # in a usual night
    stretches: Stretches
    verdicts: dict[tuple[int, int], Verdict]
    smallest_old_w: Floats  # by span
    smallest_new_w: Floats

    def with_interval(self, size: Watts, span: SpanPosterior) -> tuple[int, int]:
        in_wind_w = min(max(span.bare.mean, 0), abs(size.mean)) * (C.unknown_wind if isinf(span.bare.sigma) else 1)
        scaling = hypot(C.scaling_sigma, C.scaling_sigma_k * (self.fluid_c - REFERENCE_FLUID_C), self.flow_sigma)
        return round(size.mean), round(Z95 * hypot(size.sigma, size.mean * scaling, C.shelter_sigma * in_wind_w))


def judged_spans(facts: LoopFacts) -> list[Judged]:
    """A stretch across a dead sensor stands in for its spans, unless the fault was placed before the sensor died.

    The inlet's comes last, and only where it is in sight.
    """
    inlet, *found = (_judged(facts, one) for one in facts.stretches.single)
    for stretch in facts.stretches.merged:
        inside = [one for one in found if stretch.first <= one.span.first < stretch.last]
        if all(one.finding.verdict != "vacuum_loss" for one in inside):
            found = [one for one in found if one not in inside] + [_judged(facts, stretch)]
    return sorted(found, key=lambda one: one.span.first) + [inlet] * (not isnan(inlet.span.resolution_w))


def _judged(facts: LoopFacts, span: SpanPosterior) -> Judged:
    loop = facts.loop
    verdict = facts.verdicts[span.first, span.last]
    name = loop.span_name(span.first, span.last)
    where = receivers_between(loop, loop.position_m(span.first), loop.position_m(span.last))
    if span.no_evidence:
        reason = Reason(span.no_evidence, {"span": name, "day": span.repaired_on})
        return Judged(span, SpanFinding(name, verdict, None, None, None, None, where, "", reasons=(reason,)))
    found = _explanation(facts, span, verdict, name)
    loss = found.loss
    receivers = sum(part.last_receiver - part.first_receiver + 1 for part in where)
    of_repair = [Reason("not_cured" if loss else "cured", {"day": span.repaired_on})] if span.repaired_on else []
    inside = slice(span.first + 1, span.last + 1)
    finding = SpanFinding(
        name,
        verdict,
        found.since,
        *found.size,
        failed_receivers(facts.tube, loss, found.size[1], receivers) if loss else None,
        where,
        "",
        loss.kind if loss else None,
        found.rise[0],
        found.rise[1],
        hot_excess_loss_w=round(span.hot.excess_w) if span.hot else None,
        hot_excess_loss_u95_w=round(span.hot.excess_u95_w) if span.hot else None,
        probability=round(min(span.probability, 0.999), 3),
        smallest_old_fault_w=_largest(facts.smallest_old_w[inside]),
        smallest_new_fault_w=_largest(facts.smallest_new_w[inside]),
        reasons=(*found.reasons, *of_repair),
    )
    return Judged(span, finding, loss)


def _largest(sizes_w: Floats) -> float | None:
    return None if isnan(largest_w := float(sizes_w.max())) else round(largest_w, -1)


@dataclass(frozen=True)
class _Explanation:
    """Of a verdict. Each size has its interval."""

    size: tuple[int, int]
    reasons: list[Reason]
    loss: Loss | None = None
    since: date | None = None
    rise: tuple[int, int] | tuple[None, None] = (None, None)


def _explanation(facts: LoopFacts, span: SpanPosterior, verdict: Verdict, name: str) -> _Explanation:
    """By the evidence that carries the verdict: the nights, the hot hours, both, or a loss that has not dried."""
    hot = span.hot
    if verdict == "watch" and not is_suspect(span):
        size = facts.with_interval(Watts(span.undried_w, span.undried_w / 2), span)
        return _Explanation(size, [Reason("may_be_wet", {"span": name, "size": size})], Loss("gas", span.undried_w))
    if verdict == "ok" or not hot or hot.probability < min(VERDICT.watch, span.by_night):
        return _by_night(facts, span, verdict, name)
    nights = _by_night(facts, span, verdict if span.by_night >= VERDICT.lower_flag else "ok", name)
    size = max(nights.size[0], 0), nights.size[1]  # hydrogen in all loops can raise the nights' baseline above it
    loss = nights.loss or Loss("gas", size[0])
    figures = {"span": name, "size": size, "hot": (round(hot.excess_w), round(hot.excess_u95_w))}
    if verdict == "watch":
        reason = Reason("one_hot_day" if hot.is_large_once else "may_be_hydrogen", figures)
        return replace(nights, size=size, reasons=[reason], loss=Loss("gas", size[0]))
    reasons = [one for one in nights.reasons if nights.loss and not one.key.startswith("kind_")]
    loss = replace(loss, kind="hydrogen", hydrogen_w=hot.hydrogen_at_reference_w)
    return replace(nights, size=size, reasons=[*reasons, Reason("hydrogen", figures)], loss=loss)


def _by_night(facts: LoopFacts, span: SpanPosterior, verdict: Verdict, name: str) -> _Explanation:
    flagged = verdict in FLAGGED
    excess = span.if_failed if flagged else _whether_failed_or_not(span)
    size = facts.with_interval(excess, span)
    rise = facts.with_interval(span.rise, span) if flagged and span.rise else (None, None)
    since = span.since if flagged else None
    figures: dict[str, object] = {
        "span": name,
        "day": since,
        "size": size,
        "rise": rise,
        "seen_on": span.seen_on,
        "count": span.known_tubes,
    }
    reasons = _reasons(facts, span, verdict, figures)
    loss = loss_of(facts.tube, span) if flagged else None
    if loss and verdict == "vacuum_loss":
        reasons.append(Reason(f"kind_{loss.kind}"))
    return _Explanation(size, reasons, loss, since, rise)


def _whether_failed_or_not(span: SpanPosterior) -> Watts:
    """The interval reaches as far into the chance of a failed tube as it must to hold 95%."""
    sigmas = NormalDist().inv_cdf(1 - TAIL / max(span.probability, 2 * TAIL))
    reach_w = span.if_failed.mean + sigmas * span.if_failed.sigma - span.overall.mean
    of_failed_w = reach_w / Z95 if span.probability > 2 * TAIL else 0
    return Watts(span.overall.mean, max(span.overall.sigma, span.resolution_w, of_failed_w))


def _reasons(facts: LoopFacts, span: SpanPosterior, verdict: Verdict, figures: dict[str, object]) -> list[Reason]:
    smallest_w = SMALLEST_FAULT * facts.tube.air_w
    if verdict == "ok":
        keys = ["other_cause" if span.seen_on and span.overall.mean > 2 * smallest_w else "no_excess"]
    elif verdict == "watch":
        keys = ["drop_rose" if span.rise else "may_be_sensor"]
    elif span.rise:
        keys = ["rose", *["with_before"] * (span.if_failed.mean - span.rise.mean > smallest_w)]
    else:
        keys = ["crept" if span.since else "seen_loss" if span.known_tubes else "stands"]
    if span.seen_on and verdict in FLAGGED:
        keys.append("camera_found" if span.known_tubes else "camera_found_none")
    reasons = [Reason(key, {} if key == "no_excess" else figures) for key in keys]
    sensors = facts.loop.sensors
    ends = ", ".join(sensors[at].tag for at in (span.first, span.last) if at in (0, len(sensors) - 1))
    remedy = Reason("settle_by_sensor", {"tags": ends}) if ends else Reason("settle_by_camera")
    return reasons + [remedy] * (verdict == "watch")
