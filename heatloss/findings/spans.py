"""From each stretch's posterior and verdict to its finding: reasons, sizes, kinds, places and hot hours."""

from dataclasses import dataclass, replace
from datetime import date
from math import hypot, isinf, isnan

from heatloss.diagnosis.intact import REFERENCE_FLUID_C, SMALLEST_FAULT, TubeLosses
from heatloss.diagnosis.kinds import HotSpan, Loss, failed_receivers, loss_of, receivers_between
from heatloss.diagnosis.posterior.spans import SpanPosterior, Stretches, Watts
from heatloss.origin import Assumed
from heatloss.results import FLAGGED, Reason, SpanFinding, Verdict
from tof.arrays import Z95
from tof.field import Loop


@dataclass(frozen=True)
class _FindingConstants:
    scaling_sigma: Assumed = 0.08  # of an excess, in carrying it from the night's weather to reference conditions
    scaling_sigma_k: Assumed = 1.2e-3  # more, for each kelvin between them
    shelter_sigma: Assumed = 0.16  # more, of what follows the wind
    unknown_wind: Assumed = 2.0  # times that, where the wind is not recorded


C = _FindingConstants()


@dataclass(frozen=True)
class Judged:
    """`loss` is None unless the stretch is flagged."""

    span: SpanPosterior
    finding: SpanFinding
    loss: Loss | None = None
    repaired: bool = False  # lately


@dataclass(frozen=True)
class LoopFacts:
    """All that the findings of one loop rest on. `hot` and `repairs` are by span."""

    tube: TubeLosses
    loop: Loop
    flow_sigma: float
    fluid_c: float  # in a usual night
    stretches: Stretches
    verdicts: dict[tuple[int, int], Verdict]
    hot: dict[int, HotSpan]
    repairs: dict[int, tuple[date, int]]  # and the nights measured since

    def with_interval(self, size: Watts, span: SpanPosterior) -> tuple[int, int]:
        in_wind_w = min(max(span.bare.mean, 0), abs(size.mean)) * (C.unknown_wind if isinf(span.bare.sigma) else 1)
        scaling = hypot(C.scaling_sigma, C.scaling_sigma_k * (self.fluid_c - REFERENCE_FLUID_C), self.flow_sigma)
        return round(size.mean), round(Z95 * hypot(size.sigma, size.mean * scaling, C.shelter_sigma * in_wind_w))


def judged_spans(facts: LoopFacts) -> list[Judged]:
    """A stretch across a dead sensor stands in for its spans, unless the fault was placed before the sensor died.

    The inlet's comes last, and only where it is in sight.
    """
    inlet, *found = (_judged(facts, one, facts.hot.get(one.last)) for one in facts.stretches.single)
    for stretch in facts.stretches.merged:
        inside = [one for one in found if stretch.first <= one.span.first < stretch.last]
        if all(one.finding.verdict != "vacuum_loss" for one in inside):
            found = [one for one in found if one not in inside] + [_judged(facts, stretch, None)]
    return sorted(found, key=lambda one: one.span.first) + [inlet] * (not isnan(inlet.span.resolution_w))


def _judged(facts: LoopFacts, span: SpanPosterior, hot: HotSpan | None) -> Judged:
    loop = facts.loop
    verdict = facts.verdicts[span.first, span.last]
    name = loop.span_name(span.first, span.last)
    ends_m = (loop.position_m(span.first), loop.position_m(span.last))
    where = receivers_between(loop, *ends_m)
    flagged = verdict in FLAGGED
    receivers = sum(part.last_receiver - part.first_receiver + 1 for part in where)
    repair = max(
        (facts.repairs[at] for at in range(span.first + 1, span.last + 1) if at in facts.repairs), default=None
    )

    def unknown(key: str, **figures: object) -> Judged:
        finding = SpanFinding(name, "unknown", None, None, None, None, where, "", reasons=(Reason(key, figures),))
        return Judged(span, finding, None, bool(repair))

    if verdict == "unknown":
        return unknown("not_measured")
    if repair and not repair[1]:
        return unknown("just_replaced", day=repair[0])
    excess = span.if_failed if flagged else Watts(span.overall.mean, max(span.overall.sigma, span.resolution_w))
    size = facts.with_interval(excess, span)
    if size[0] - size[1] > max(receivers or (ends_m[1] - ends_m[0]) / loop.receiver_length_m, 1) * facts.tube.bare_w:
        return unknown("impossible", span=name)
    rise = facts.with_interval(span.rise, span) if flagged and span.rise else (None, None)
    since, loss = (span.since, loss_of(facts.tube, span)) if flagged else (None, None)
    figures: dict[str, object] = {
        "span": name,
        "day": since,
        "size": size,
        "rise": rise,
        "seen_on": span.seen_on,
        "count": span.known_tubes,
    }
    reasons = _reasons(facts, span, verdict, figures)
    as_gas = Loss("gas", max(excess.mean, 0))
    probability = span.probability
    of_hot = {"span": name, "hot": (round(hot.excess_w), round(hot.excess_u95_w))} if hot else {}
    # Hydrogen does not come in one night. A sudden rise and one day of a far larger loss may both be one wrong sensor.
    in_doubt = bool(hot and hot.may_be_hydrogen and hot.one_day_only and since and not span.seen_on)
    if hot and hot.is_hydrogen and not in_doubt:
        size = max(size[0], 0), size[1]  # hydrogen in all loops can raise the nights' baseline above this span
        if verdict != "vacuum_loss" or not loss:
            reasons = []
            since = None
            loss = as_gas
        loss = replace(loss, kind="hydrogen", hydrogen_w=hot.hydrogen_at_reference_w)
        verdict = "vacuum_loss"
        probability = 1
        reasons.append(Reason("hydrogen", of_hot | {"size": size}))
    elif loss and verdict == "vacuum_loss" and not in_doubt:
        reasons.append(Reason(f"kind_{loss.kind}"))
    elif hot and hot.may_be_hydrogen:
        reasons = [Reason("one_hot_day", of_hot)]
        verdict = "watch"
        loss = as_gas
    if repair:
        reasons.append(Reason("not_cured" if loss else "cured", {"day": repair[0]}))
    finding = SpanFinding(
        name,
        verdict,
        since,
        size[0],
        size[1],
        failed_receivers(facts.tube, loss, size[1], receivers) if loss else None,
        where,
        "",
        loss.kind if loss else None,
        rise[0],
        rise[1],
        hot_excess_loss_w=round(hot.excess_w) if hot else None,
        hot_excess_loss_u95_w=round(hot.excess_u95_w) if hot else None,
        probability=round(min(probability, 0.999), 3),
        reasons=tuple(reasons),
    )
    return Judged(span, finding, loss, bool(repair))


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
