"""The field map: a cell for each loop, laid out by subfield and header."""

from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import ceil

import numpy as np

from heatloss.results import FLAGGED, Diagnosis, LoopFinding
from heatloss.wording import significant
from messages import Message
from service.messages.language import _, local, translate
from service.messages.wording import VERDICTS
from service.plant.layout import row_lengths
from service.plant.loading import Plant
from service.web.content.morning import flagged_spans, spans_in_words

# Title, the published figure that it shows, and that figure's unit.
MAPS = {
    "excess": (Message("Excess loss"), "", "W"),
    "drop": (Message("Temperature drop"), "temperature_drop_k", "K"),
    "flow": (Message("Mass flow"), "mass_flow_kg_s", "kg/s"),
    "loss": (Message("Heat loss"), "heat_loss_w", "W"),
    "flagged": (Message("Flagged loops' loss"), "heat_loss_w", "W"),
}
COST_STEPS_MWH = (4, 12)  # of electricity a year: about two and seven tubes with air
DEVIATION_STEPS = (0.10, 0.20)  # of the field's mean; sound loops scatter by less than the first
MOST_IN_A_ROW = 24
_COMPASS = {"NW": (1, 1), "NE": (1, 2), "SW": (2, 1), "SE": (2, 2)}


@dataclass(frozen=True)
class _Cell:
    """`shade` is a CSS class, and `mark` says the same without colour."""

    loop: str
    label: str
    shade: str
    mark: str
    text: str


@dataclass(frozen=True)
class _Block:
    """A subfield. A header runs between each two of its rows."""

    name: str
    place: tuple[int, int]
    rows: list[list[_Cell]]


@dataclass(frozen=True)
class FieldMap:
    """`legend` holds shade, mark and meaning."""

    title: str
    blocks: list[_Block]
    legend: list[tuple[str, str, str]]


def field_map(plant: Plant, found: Diagnosis, kind: str) -> FieldMap:
    title, part, unit = MAPS[kind]
    rows = {row.loop: row for row in found.ranking}
    figures = {row.loop: getattr(row.peak_method, part) for row in found.ranking if part and row.peak_method}
    mean = float(np.mean(list(figures.values()))) if figures else 0.0
    compass = all(subfield.name in _COMPASS for subfield in plant.file.subfields)
    blocks = []

    def look(name: str) -> tuple[str, str, str]:
        if kind == "flagged" and name in figures:
            return _flagged(rows[name], figures[name], mean)
        return _deviation(figures.get(name), mean, unit) if part else _excess(rows.get(name))

    for at, subfield in enumerate(plant.file.subfields):
        cells = [
            _Cell(
                name,
                name.removeprefix(subfield.name) or name,
                *look(name),
            )
            for name in (loop.name for loop in plant.field.loops if loop.subfield == subfield.name)
        ]
        width = ceil(len(cells) / (2 * ceil(len(cells) / (2 * MOST_IN_A_ROW))))
        edges = accumulate(row_lengths(subfield) or [width] * ceil(len(cells) / width), initial=0)
        place = subfield.map_place or (_COMPASS[subfield.name] if compass else (at // 2 + 1, at % 2 + 1))
        blocks.append(
            _Block(
                subfield.name,
                (place[0], place[1]),
                [cells[start:end] for start, end in pairwise(edges)],
            )
        )
    heading, legend = _explained(kind, title, f"{local(significant(mean, 3))} {unit}")
    return FieldMap(heading, sorted(blocks, key=lambda block: block.place), legend)


def _explained(kind: str, name: str, mean: str) -> tuple[str, list[tuple[str, str, str]]]:
    """A map's title and legend."""
    (near, far) = DEVIATION_STEPS
    (small, large) = COST_STEPS_MWH
    if kind == "flagged":
        title = _("{title} by the published method", title=name)
        legend = [
            ("", "", _("not flagged")),
            ("high1", "n", _("flagged: its place by loss")),
            ("high3", "n", _("and over {share:.0%} above the mean", share=near)),
        ]
    elif kind != "excess":
        title = _("{title} by the published method, against the field's mean of {name}", title=name, name=mean)
        legend = [
            ("low2", "−−", _("over {far:.0%} below", far=far)),
            ("low1", "−", _("{near:.0%} to {far:.0%} below", near=near, far=far)),
            ("", "", _("within {near:.0%}", near=near)),
            ("high1", "+", _("{near:.0%} to {far:.0%} above", near=near, far=far)),
            ("high3", "++", _("over {far:.0%} above", far=far)),
        ]
    else:
        title = _("Vacuum loss, by the electricity that it costs in a year")
        legend = [
            ("", "", _("OK")),
            ("watch", "◆", _("Watch")),
            ("high1", "▲", _("vacuum loss under {small:,} MWh", small=small)),
            ("high2", "▲", _("{small:,} to {large:,} MWh", small=small, large=large)),
            ("high3", "▲▲", _("over {large:,} MWh", large=large)),
            ("", "H₂", _("hydrogen")),
        ]
    return title, [*legend, ("none", "?", _("not measured"))]


def _excess(row: LoopFinding | None) -> tuple[str, str, str]:
    if row is None or row.verdict == "unknown":
        return "none", "?", _("no verdict")
    if row.verdict not in FLAGGED:
        return "", "", _("OK")
    text = f"{translate(VERDICTS[row.verdict])}, {spans_in_words(row)}"
    level = 1 + sum((row.cost.electricity_mwh_per_year if row.cost else 0) > step for step in COST_STEPS_MWH)
    mark = "H₂" if any(span.kind == "hydrogen" for span in flagged_spans(row)) else "▲▲" if level == 3 else "▲"
    return ("watch", "◆", text) if row.verdict == "watch" else (f"high{level}", mark, text)


def _flagged(row: LoopFinding, loss_w: float, mean_w: float) -> tuple[str, str, str]:
    if not row.peak_method_rank:
        return "", "", _("not flagged")
    share = (loss_w - mean_w) / (abs(mean_w) or 1)
    text = f"#{row.peak_method_rank}, {local(significant(loss_w, 3))} W, {share:+.0%}"
    return "high3" if share > DEVIATION_STEPS[0] else "high1", str(row.peak_method_rank), text


def _deviation(value: float | None, mean: float, unit: str) -> tuple[str, str, str]:
    if value is None:
        return "none", "?", _("not measured")
    share = (value - mean) / (abs(mean) or 1)
    level = sum(abs(share) > step for step in DEVIATION_STEPS)
    shade = (("", "high1", "high3") if share > 0 else ("", "low1", "low2"))[level]
    return shade, ("+" if share > 0 else "−") * level, f"{local(significant(value, 3))} {unit}, {share:+.0%}"
