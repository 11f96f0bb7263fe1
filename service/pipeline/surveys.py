"""Reads a survey's tables: the role of each column, the receiver of each row, and whether it has failed."""

import datetime
import json
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import accumulate
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from heatloss.survey import FEWEST_NEIGHBOURS, SurveyedTubes, judge_glass, lacks_intact_tubes
from ingest.files.named_columns import NamedCells, column_name, days_in, read_cells
from ingest.files.sources import Source
from ingest.units import TEMPERATURES, unit_of
from messages import Message, joined
from service.errors import UserError
from service.pipeline.traces import celsius
from service.plant.loading import Plant
from service.plant.schema import SurveyRole, SurveySection
from tof.arrays import Bools, Floats, Ints

# The role of each column of a survey, and what its classes mean.

_NUMBER = r"(_?(name|no|nr|num|number|id|index|pos|position))?"
LABELS: dict[SurveyRole, str] = {
    "subfield": rf"(sub_?field|subcampo|field|sector){_NUMBER}",
    "loop": rf"(loop|lazo|回路){_NUMBER}",
    "collector": rf"(collector|colector|kollektor|sca|集热器){_NUMBER}",
    "receiver": rf"(receiver|receptor|hce|tube|tubo|集热管){_NUMBER}",
    "glass": r".*(glass|glas|envelope|vidrio|玻璃).*(?<!class)(?<!state)(?<!status)(?<!broken)",
    "class": r"(.*_)?(class|classification|category|status|state|condition|finding|result|defect|clase|estado|状态)",
    "date": r"(.*_)?(date|fecha|datum|time|timestamp|日期)",
}
_SOME_TEMPERATURE = r"(?!.*(amb|air|oil|htf|fluid|sky|delta|diff))(.*temp.*|t(_?(max|mean|avg))?(_[cfk])?)"


class _Class(IntEnum):
    UNSEEN = 0
    SOUND = 1
    FAILED = 2


_CLASSES = {
    _Class.UNSEEN: r"|-+|n/?a|nan|null|unknown|no (data|image)|"
    r"not (seen|measured|inspected|visible|surveyed)|sin datos",
    _Class.SOUND: r"ok|good|sound|intact|normal|healthy|pass(ed)?|no (defect|fault|anomaly)|(vacuum|glass) (ok|intact)"
    r"|buen[ao]|correct[ao]|正常",
    _Class.FAILED: r"fail(ed|ure)?|bad|faulty|defect(ive)?|hot( tube| glass)?|(lost|loss of|no) vacuum"
    r"|vacuum (loss|lost)|air( filled| ingress)?|(hydrogen|h2)( filled| permeation)?"
    r"|broken|(broken|missing|no) glass|glass (broken|missing)"
    r"|rot[ao]|vidrio roto|p[eé]rdida de vac[ií]o|失效|破损",
}


def _is_label(label: str) -> bool:
    return any(re.fullmatch(words, column_name(label)[:200]) for words in LABELS.values())


def _roles_in(table: NamedCells, given: SurveySection) -> dict[SurveyRole, str]:
    stated = {column_name(label): role for label, role in given.columns.items()}
    roles: dict[SurveyRole, str] = {role: name for name, role in stated.items() if name in table.cells}
    roles.pop("unused", None)
    free = [name for name in table.cells if name not in stated]
    for role, words in (*LABELS.items(), ("glass", _SOME_TEMPERATURE)):
        fitting = [name for name in free if re.fullmatch(words, name[:200]) and name not in roles.values()]
        fitting = [name for name in fitting if role != "glass" or np.isfinite(_glass_readings(table, name)).any()]
        if role not in roles and len(fitting) > 1 and role != "date":
            raise _ask(
                Message("the {role} may be in {fitting}.", role=role, fitting=" or ".join(fitting)),
                f'columns."{fitting[0]}" = "{role}"',
            )
        if role not in roles and fitting:
            roles[role] = fitting[0]
    needed: list[SurveyRole] = ["loop", "collector", "receiver", "class" if "class" in roles else "glass"]
    for role in (role for role in needed if role not in roles):
        raise _ask(
            Message(
                "a survey needs the columns loop, collector, receiver, and a glass temperature or a class. This one "
                "has {cells}.",
                cells=", ".join(list(table.cells)[:12]),
            ),
            f'columns."LABEL" = "{role}"',
        )
    return roles


def _ask(question: str, *lines: str) -> UserError:
    return UserError(
        joined([Message("{question} Under [survey] in the plant file:", question=question), *lines], "\n  ")
    )


def _glass_readings(table: NamedCells, name: str) -> Floats:
    """A reading beyond the camera's range, such as >135.0, counts as the end of that range."""
    bare = pc.replace_substring_regex(table.cells[name], r"^\s*[<>≥≤＞＜]=?\s*", "")
    return replace(table, cells={name: bare}).numbers(name)


def _glass_unit(table: NamedCells, name: str) -> str:
    """By its label, the line of units, or its cells; °C where none says."""
    at = [column_name(label) for label in table.head.header].index(name)
    remarks = [row[at] for row in table.head.beside]
    cells = [cell.lstrip("<>=≥≤ +-0123456789.,") for cell in table.cells[name][:20].to_pylist()]
    units = (unit_of(text) for text in (*remarks, *cells, name.rpartition("_")[2]))
    return next((unit for unit in units if unit in TEMPERATURES), "C")


def _classes_of(texts: list[str], given: SurveySection) -> Ints:
    """No number or letter is guessed: one vendor's 1 is another's worst."""
    lists = {
        _Class.UNSEEN: given.unseen_classes,
        _Class.SOUND: given.sound_classes,
        _Class.FAILED: given.failed_classes,
    }
    stated = {_plain(word): meaning for meaning, words in lists.items() for word in words}
    counts = Counter(texts)
    known = {
        text: stated.get(
            word, next((meaning for meaning, words in _CLASSES.items() if re.fullmatch(words, word)), None)
        )
        for text in counts
        for word in [_plain(text)]
    }
    if unknown := [text for text, _ in counts.most_common() if known[text] is None][:12]:
        usual = unknown[:1] if unknown[0] == counts.most_common(1)[0][0] else []
        raise _ask(
            Message(
                "cannot tell what the class {unknown!r} means. Sort the vendor's classes, on the upload form or here.",
                unknown=unknown[0][:40],
            ),
            f"sound_classes = {json.dumps([*given.sound_classes, *usual], ensure_ascii=False)}",
            f"failed_classes = {json.dumps([*given.failed_classes, *unknown[len(usual) :]], ensure_ascii=False)}",
            "# and unseen_classes for those that say nothing of the vacuum",
        )
    return np.array([known[text] for text in texts], int)


def _plain(text: str) -> str:
    return " ".join(re.sub(r"(?<=\w)[_-](?=\w)", " ", text[:200].casefold()).split())


# Reads a survey's tables, places each row on a receiver, and judges it.

MOST_ROWS = 300_000
Reasons = NDArray[np.object_]  # why each row is left out; empty for one that is not
GLASS_RANGE_C = (-40.0, 600.0)
NONE = -1
MOST_IN_A_LOOP = 10_000


@dataclass(frozen=True)
class LeftOut:
    """`row` counts from the first under the header."""

    row: int
    loop: str
    collector: str
    receiver: str
    reason: Message


@dataclass(frozen=True)
class ReadSurvey:
    source: str
    date: datetime.date
    tubes: SurveyedTubes
    left_out: list[LeftOut]
    notes: list[str]


@dataclass(frozen=True)
class _Rows:
    """`written` has each row's loop, collector and receiver as the table spells them."""

    written: list[tuple[str, str, str]]
    glass_c: list[float]
    classes: list[int]
    dates: list[str]


@dataclass(frozen=True)
class _Places:
    loop: Ints
    collector: Ints
    receiver: Ints


def read_survey(
    sources: Iterable[Source], plant: Plant, date: datetime.date | None, given: SurveySection | None = None
) -> ReadSurvey:
    """All tables together are one survey."""
    if not any(loop.collectors_m for loop in plant.field.loops):
        raise UserError(
            Message("A survey names collectors, and the plant file has none. Add collectors_m under [loop].")
        )
    rows = _Rows([], [], [], [])
    notes = list[str]()
    names = list[str]()
    for source in sources:
        names.append(source.name)
        try:
            notes += _add_table(rows, read_cells(source, _is_label, plant.input.encoding), given or plant.file.survey)
        except UserError as error:
            raise UserError(Message("{source_name}: {error}", source_name=source.name, error=error)) from error
    if not rows.written:
        raise UserError(
            Message(
                "{names}: there are no rows. Give a table with a row for each receiver.",
                names=", ".join(names) or "The survey",
            )
        )
    places, reasons = _placed(plant, rows)
    _refuse_if_most_misfit(names[0], rows, places, reasons)
    failed = _judged(rows, places, reasons, notes)
    kept = _once_each(places, failed, reasons)
    if not len(kept):
        raise UserError(
            Message(
                "{names}: no receiver can be judged; in the first row, {reasons}. Check the export.",
                names=names[0],
                reasons=reasons[0],
            )
        )
    if failed[kept].all():
        notes.append(Message("It lists failed tubes only, so it cannot show where troughwatch alone sees a fault."))
    loops = tuple(loop.name for loop in plant.field.loops)
    glass_c = np.array(rows.glass_c).round(1)
    return ReadSurvey(
        ", ".join(Path(name).name for name in names)[:200],
        _date(date, rows.dates, names, plant, notes),
        SurveyedTubes(
            loops, places.loop[kept], places.collector[kept], places.receiver[kept], failed[kept], glass_c[kept]
        ),
        [LeftOut(at + 1, *rows.written[at], why) for at, why in enumerate(reasons) if why],
        list(dict.fromkeys(notes)),
    )


def _add_table(rows: _Rows, table: NamedCells, given: SurveySection) -> list[str]:
    if not (count := len(next(iter(table.cells.values())))):
        return []
    roles = _roles_in(table, given)
    if len(rows.written) + count > MOST_ROWS:
        raise UserError(Message("a survey may have {most_rows:,} rows. Give it in parts.", most_rows=MOST_ROWS))

    def texts(role: SurveyRole) -> list[str]:
        return table.texts(roles[role]) if role in roles else [""] * count

    def downwards(role: SurveyRole) -> list[str]:
        return _filled_down(texts(role), texts("receiver"))

    loops = [f"{part} {loop}".strip() for part, loop in zip(downwards("subfield"), downwards("loop"), strict=True)]
    written = list(zip(loops, downwards("collector"), texts("receiver"), strict=True))
    filled = np.array([any(row) for row in written], bool)
    glass_c = np.full(count, np.nan)
    if "glass" in roles:
        glass_c = celsius(_glass_readings(table, roles["glass"]), _glass_unit(table, roles["glass"]))
    possible = (glass_c > GLASS_RANGE_C[0]) & (glass_c < GLASS_RANGE_C[1])
    rows.written.extend(row for row in written if any(row))
    rows.glass_c.extend(np.where(possible, glass_c, np.nan)[filled].tolist())
    rows.classes.extend(
        (_classes_of(texts("class"), given) if "class" in roles else np.full(count, NONE))[filled].tolist()
    )
    rows.dates.extend(set(texts("date")) - {""})
    unused = [name for name in table.cells if name not in roles.values()]
    used = "; ".join(f"{role}: {name}" for role, name in roles.items())
    not_used = [Message("Not used: {name}.", name=", ".join(unused[:20]))] * bool(unused)
    return [Message("Columns, {detail}.", detail=used), *not_used]


def _filled_down(cells: list[str], receivers: list[str]) -> list[str]:
    """A merged cell holds its text in the first of its rows only. A few gaps are no such thing, and stay gaps."""
    if 2 * sum(bool(receiver and not cell) for cell, receiver in zip(cells, receivers, strict=True)) < sum(
        map(bool, receivers)
    ):
        return cells
    filled: Iterable[str] = accumulate(cells, lambda above, cell: cell or above)
    return [whole if receiver else cell for whole, cell, receiver in zip(filled, cells, receivers, strict=True)]


def _key(name: str) -> str:
    """NW 1, nw-01 and NW01 are one."""
    return "".join(
        word.lstrip("0") or "0" for word in re.findall(r"\d+|[^\W\d_]+", re.sub(r"\.0$", "", name[:200].casefold()))
    )


def _loop_index(plant: Plant, names: set[str]) -> dict[str, int]:
    exact = {loop.name.casefold(): at for at, loop in enumerate(plant.field.loops)}
    exact |= {old.casefold(): exact[new.casefold()] for old, new in plant.former.loops.items()}
    loose: dict[str, int] = {}
    for name, at in exact.items():
        for key in {_key(name), _key(f"{plant.field.loops[at].subfield} {name}")}:
            loose[key] = at if loose.get(key, at) == at else NONE
    return {name: exact.get(name.casefold(), loose.get(_key(name), NONE)) for name in names}


def _numbers(texts: Iterable[str]) -> Ints:
    """Perhaps behind a word, as in SCA 2."""
    texts = list(texts)
    found = {text: re.fullmatch(r"[^\d.,-]*(?:(?<=\w)-)?(\d{1,4})([.,]0*)?", text[:40]) for text in set(texts)}
    numbers = {text: int(number[1]) if number else NONE for text, number in found.items()}
    return np.array([numbers[text] for text in texts])


def _placed(plant: Plant, rows: _Rows) -> tuple[_Places, Reasons]:
    names, collectors, receivers = zip(*rows.written, strict=True)
    index = _loop_index(plant, set(names))
    loops = plant.field.loops
    places = _Places(np.array([index[name] for name in names]), _numbers(collectors), _numbers(receivers))
    sizes = np.zeros((len(loops) + 1, max(len(loop.collectors_m) for loop in loops) + 2), int)
    for row, loop in zip(sizes, loops, strict=False):
        row[1 : len(loop.collectors_m) + 1] = [loop.receivers_in(*ends) for ends in loop.collectors_m]
    size = sizes[places.loop, places.collector.clip(0, sizes.shape[1] - 1)]
    reasons = np.select(
        [places.loop == NONE, size == 0, (places.receiver < 1) | (places.receiver > size)],
        [
            Message("the plant file has no such loop"),
            Message("the loop has no such collector"),
            Message("the collector has no such receiver"),
        ],
        "",
    )
    return places, reasons.astype(object)


def _refuse_if_most_misfit(name: str, rows: _Rows, places: _Places, reasons: Reasons) -> None:
    for what, numbers in (("collectors", places.collector), ("receivers", places.receiver)):
        if (numbers == 0).sum() > max(2, (numbers == 1).sum() / 2):
            raise UserError(
                Message(
                    "{name}: its {what} count from 0, so each would be taken for its neighbour. Count from 1.",
                    name=name,
                    what=what,
                )
            )
    if 2 * len(misfits := np.flatnonzero(reasons)) > len(reasons):
        loop, collector, receiver = (text[:40] for text in rows.written[misfits[0]])
        raise UserError(
            Message(
                "{name}: {count:,} of {other_count:,} rows fit no receiver, so nothing was taken. For loop {loop!r}, "
                "collector {collector!r}, receiver {receiver!r}, {reasons}. Name the loops as the plant file does, "
                "and count receivers from 1 along the flow, within their collector.",
                name=name,
                count=len(misfits),
                other_count=len(reasons),
                loop=loop,
                collector=collector,
                receiver=receiver,
                reasons=reasons[misfits[0]],
            )
        )


def _judged(rows: _Rows, places: _Places, reasons: Reasons, notes: list[str]) -> Bools:
    """The vendor's class where the table has that column; else the glass against its neighbours."""
    classes = np.array(rows.classes)
    fits = reasons == ""
    glass_c = np.where(fits & (classes == NONE), rows.glass_c, np.nan)
    collector = np.unique(places.loop * MOST_IN_A_LOOP + places.collector, return_inverse=True)[1]
    if lacks_intact_tubes(collector, glass_c):
        raise UserError(
            Message(
                "The survey has too few intact tubes to judge a glass by, so nothing was taken. If it lists only "
                "failed tubes, add a column named class, with the word failed in each row. Otherwise export all tubes."
            )
        )
    loop = np.unique(places.loop, return_inverse=True)[1]
    by_glass = judge_glass(collector, glass_c, loop, places.collector, places.receiver)
    if by_glass.flight_steps:
        text = Message("Collectors in which all readings step, as between two flights, and count as intact: {count}.")
        notes.append(text.format(count=by_glass.flight_steps))
    if by_glass.hot_collectors:
        text = Message("Collectors that are hot nearly from end to end, and were judged against the others: {count}.")
        notes.append(text.format(count=by_glass.hot_collectors))
    if by_glass.judged.any():
        notes.append(
            Message(
                "A glass counts as failed from {limit:.0f} K above the intact ones of its collector.",
                limit=by_glass.limit_k,
            )
        )
    reasons[fits & (classes == NONE) & ~by_glass.judged] = Message(
        "its collector has under {count} readings to judge by", count=FEWEST_NEIGHBOURS
    )
    reasons[fits & ((classes == _Class.UNSEEN) | ((classes == NONE) & np.isnan(glass_c)))] = Message(
        "it has no usable reading"
    )
    return np.asarray(by_glass.failed | (classes == _Class.FAILED))


def _once_each(places: _Places, failed: Bools, reasons: Reasons) -> Ints:
    """The rows to keep, in the order of the field."""
    rows = np.flatnonzero(reasons == "")
    keys = (places.loop[rows] * MOST_IN_A_LOOP + places.collector[rows]) * MOST_IN_A_LOOP + places.receiver[rows]
    _, first, tube, counts = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    agree = np.bincount(tube, failed[rows], len(counts)) % counts == 0
    reasons[rows] = np.where(
        agree[tube],
        Message("the receiver is listed again"),
        Message("the receiver is listed both as sound and as failed"),
    )
    reasons[kept := rows[first[agree]]] = ""
    return np.asarray(kept)


def _date(
    given: datetime.date | None, cells: list[str], names: list[str], plant: Plant, notes: list[str]
) -> datetime.date:
    """As given; else the last in the table or its name; else today."""
    in_names = [found for name in names for found in re.findall(r"\d{4}-\d\d-\d\d", Path(name).name)]
    stated = [] if given else days_in(cells or in_names, plant.input.date_order)
    today = datetime.datetime.now(plant.zone).date()
    if cells and not (given or stated):
        raise UserError(
            Message(
                "{names}: its dates are written like {cells!r}. Give the survey's day, like 2026-06-15.",
                names=names[0],
                cells=cells[0][:40],
            )
        )
    if (date := given or max(stated, default=today)) > today:
        raise UserError(
            Message(
                "{names}: the survey's day, {date}, lies in the future. Give the day on which it was flown.",
                names=names[0],
                date=date,
            )
        )
    if not given:
        text = (
            Message("No day was given, so it is the file's: {day}.")
            if stated
            else Message("No day was given, so it is today's: {day}.")
        )
        notes.append(text.format(day=date))
    return date
