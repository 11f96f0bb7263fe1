"""Many new faults in one night are one event, such as a hailstorm."""

from dataclasses import dataclass
from datetime import timedelta

from heatloss.diagnosis.results import FLAGGED, LoopFinding, Storm
from heatloss.origin import Assumed


@dataclass(frozen=True)
class Constants:
    fewest_spans: Assumed = 6
    fewest_sure: Assumed = 3  # of them; the others may still be on watch
    fewest_loops: Assumed = 3
    least_share: Assumed = 0.01  # of all spans: fifty times what fails in a usual night
    within_d: Assumed = 1  # a span may be dated this much off


C = Constants()


def storms_in(ranking: tuple[LoopFinding, ...]) -> tuple[Storm, ...]:
    spans = [(row.loop, span) for row in ranking for span in row.spans]
    new = [(loop, span) for loop, span in spans if span.verdict in FLAGGED and span.since and span.rise_w]
    storms = []
    while new:
        days = [span.since for _, span in new if span.since]
        day = max(sorted(set(days)), key=days.count)
        hit = [(loop, span) for loop, span in new if span.since and abs(span.since - day) <= timedelta(C.within_d)]
        if days.count(day) < max(C.fewest_spans, C.least_share * len(spans)) or len(dict(hit)) < C.fewest_loops:
            break
        if sure := [(loop, span) for loop, span in hit if span.verdict == "vacuum_loss"]:
            places = tuple(sorted((loop, span.span) for loop, span in sure))
            storms += [Storm(day, places, sum(span.rise_w or 0 for _, span in sure))] * (len(sure) >= C.fewest_sure)
        new = [one for one in new if one not in hit]
    return tuple(sorted(storms, key=lambda storm: storm.night))
