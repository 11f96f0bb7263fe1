"""A loop along its flow, a collector to a picture, so that it can wrap on a phone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heatloss.diagnosis.results import FLAGGED, LoopFinding, SpanFinding, Verdict
from heatloss.survey.tubes import SeenTube
from service.language.messages import _
from tof.media.field import Loop

WIDTH, MARGIN = 330.0, 12.0  # in the units of the SVG


@dataclass(frozen=True)
class DrawnReceiver:
    """`kind` is a verdict, "unseen" or nothing. `named` by a camera."""

    number: int
    x: float
    width: float
    kind: str
    named: bool


@dataclass(frozen=True)
class Bracket:
    start: float
    end: float
    verdict: Verdict
    span: str


@dataclass(frozen=True)
class Piece:
    """A collector; or the whole loop, where the plant file names none."""

    title: str
    receivers: list[DrawnReceiver]
    sensors: list[tuple[float, str]]
    brackets: list[Bracket]


def drawing(loop: Loop, finding: LoopFinding | None, tubes: Sequence[SeenTube] = ()) -> list[Piece]:
    flagged = [s for s in finding.spans if s.verdict in FLAGGED and s.span in loop.stretches] if finding else []
    marked = [(part, "unseen") for part in (finding.out_of_sight if finding else ())]
    marked += [(part, span.verdict) for span in flagged for part in span.where]
    kinds = {
        (part.collector, n): kind for part, kind in marked for n in range(part.first_receiver, part.last_receiver + 1)
    }
    named = {(tube.collector, tube.receiver) for tube in tubes}
    pieces_m = np.array(loop.collectors_m or [(min(0, loop.position_m(0)), loop.sensors[-1].position_m)])
    nearest = [np.abs(pieces_m.mean(axis=1) - sensor.position_m).argmin() for sensor in loop.sensors]
    pieces = []
    for at, (start_m, end_m) in enumerate(pieces_m.tolist()):
        count = loop.receivers_in(start_m, end_m) if loop.collectors_m else 0
        step = (WIDTH - 2 * MARGIN) / max(count, 1)
        receivers = [
            DrawnReceiver(
                n,
                round(MARGIN + (n - 0.9) * step, 1),
                round(0.8 * step, 1),
                kinds.get((at + 1, n), ""),
                (at + 1, n) in named,
            )
            for n in range(1, count + 1)
        ]
        sensors = [
            (_x(s.position_m, start_m, end_m), s.name)
            for s, piece in zip(loop.sensors, nearest, strict=True)
            if piece == at
        ]
        title = _("Collector {number}", number=at + 1) if loop.collectors_m else _("The loop")
        pieces.append(Piece(title, receivers, sensors, _brackets(loop, flagged, start_m, end_m)))
    return pieces


def _x(position_m: float, start_m: float, end_m: float) -> float:
    return round(float(np.interp(position_m, [start_m, end_m], [MARGIN, WIDTH - MARGIN])), 1)


def _brackets(loop: Loop, flagged: list[SpanFinding], start_m: float, end_m: float) -> list[Bracket]:
    ends = ([_x(loop.position_m(sensor), start_m, end_m) for sensor in loop.stretches[span.span]] for span in flagged)
    return [
        Bracket(a, b, span.verdict, span.span) for span, (a, b) in zip(flagged, ends, strict=True) if b - a > MARGIN
    ]
