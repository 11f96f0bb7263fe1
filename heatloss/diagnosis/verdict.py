"""The one rule that turns a span's posterior into its verdict."""

from dataclasses import dataclass

from heatloss.diagnosis.posterior.spans import SpanPosterior, Stretches
from heatloss.origin import Assumed, Tuned
from heatloss.results import VERDICTS, Verdict


@dataclass(frozen=True)
class _VerdictConstants:
    raise_flag: Assumed = 0.99
    lower_flag: Assumed = 0.8
    watch: Tuned = 0.95
    watch_new: Assumed = 0.25  # a step is worth a look at less, since a camera can settle it before the nights do
    watch_w: Tuned = 1000.0  # and so is a large loss: from this root of its probability times its size
    watch_wet_w: Assumed = 500.0  # a loss that came with many others may be rain or a storm, until a dry night tells


VERDICT = _VerdictConstants()
Verdicts = list[dict[tuple[int, int], Verdict]]  # by loop, and by the two sensors of a stretch


def verdict(span: SpanPosterior, yesterday: Verdict) -> Verdict:
    """A flag is raised at one probability and lowered at another, so that it does not flicker."""
    if span.no_evidence:
        return "unknown"
    if span.probability >= (VERDICT.lower_flag if yesterday == "vacuum_loss" else VERDICT.raise_flag):
        return "vacuum_loss"
    return "watch" if is_suspect(span) or span.undried_w >= VERDICT.watch_wet_w else "ok"


def is_suspect(span: SpanPosterior) -> bool:
    large = span.probability**0.5 * span.if_failed.mean >= VERDICT.watch_w
    return span.probability >= VERDICT.watch or span.new_probability >= VERDICT.watch_new or large


def verdicts(loops: list[Stretches], yesterday: Verdicts) -> Verdicts:
    """A stretch across a sensor that has just died goes on from the worst of its spans."""

    def before(span: SpanPosterior, known: dict[tuple[int, int], Verdict]) -> Verdict:
        inside = (one for (first, last), one in known.items() if span.first <= first and last <= span.last)
        return min(inside, key=VERDICTS.index, default="unknown")

    return [
        {(span.first, span.last): verdict(span, before(span, known)) for span in (*loop.single, *loop.merged)}
        for loop, known in zip(loops, yesterday, strict=True)
    ]
