"""How often the camera has borne out a verdict of vacuum loss."""

from collections import Counter
from dataclasses import dataclass

from service.plant.loading import Plant
from service.storage.records.inspections import CONFIRMING, REPAIRS, Finding, Inspection


@dataclass(frozen=True)
class Tally:
    """Of the spans inspected while they stood as `vacuum_loss`, each by its last finding before a repair."""

    confirmed: int
    other_cause: int
    not_found: int


def tally_of(plant: Plant, inspections: list[Inspection]) -> Tally:
    """They come newest first."""
    outcomes, repairs = dict[tuple[str, str | None, int], Finding](), Counter[tuple[str, str | None]]()
    for seen in reversed(inspections):
        if seen.withdrawn_at or not seen.is_of_receivers:
            continue
        if seen.finding in REPAIRS:
            repairs[seen.loop, seen.span] += 1
            continue
        for span in _flagged_spans(plant, seen):
            outcomes[seen.loop, span, repairs[seen.loop, span]] = seen.finding
    found = Counter(outcomes.values())
    return Tally(sum(found[finding] for finding in CONFIRMING), found["other_cause"], found["nothing_found"])


def _flagged_spans(plant: Plant, seen: Inspection) -> list[str | None]:
    if seen.spans_then is None or not (loop := plant.field.by_name.get(seen.loop)):
        return [seen.span] * (seen.verdict_then == "vacuum_loss")
    return [then.span for then in seen.spans_then if then.verdict == "vacuum_loss" and seen.covers(loop, then.span)]
