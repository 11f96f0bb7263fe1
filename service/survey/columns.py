"""The role of each column of a survey, and what its classes mean."""

import json
import re
from collections import Counter
from dataclasses import replace
from enum import IntEnum

import numpy as np
import pyarrow.compute as pc

from ingest.files.columns import NamedCells, column_name
from ingest.units import TEMPERATURES, unit_of
from messages import Message, joined
from service.errors import UserError
from service.plant.schema import SurveyRole, SurveySection
from tof.arrays import Floats, Ints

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


class Class(IntEnum):
    UNSEEN = 0
    SOUND = 1
    FAILED = 2


_CLASSES = {
    Class.UNSEEN: r"|-+|n/?a|nan|null|unknown|no (data|image)|not (seen|measured|inspected|visible|surveyed)|sin datos",
    Class.SOUND: r"ok|good|sound|intact|normal|healthy|pass(ed)?|no (defect|fault|anomaly)|(vacuum|glass) (ok|intact)"
    r"|buen[ao]|correct[ao]|正常",
    Class.FAILED: r"fail(ed|ure)?|bad|faulty|defect(ive)?|hot( tube| glass)?|(lost|loss of|no) vacuum"
    r"|vacuum (loss|lost)|air( filled| ingress)?|(hydrogen|h2)( filled| permeation)?"
    r"|broken|(broken|missing|no) glass|glass (broken|missing)"
    r"|rot[ao]|vidrio roto|p[eé]rdida de vac[ií]o|失效|破损",
}


def is_label(label: str) -> bool:
    return any(re.fullmatch(words, column_name(label)[:200]) for words in LABELS.values())


def roles_in(table: NamedCells, given: SurveySection) -> dict[SurveyRole, str]:
    stated = {column_name(label): role for label, role in given.columns.items()}
    roles: dict[SurveyRole, str] = {role: name for name, role in stated.items() if name in table.cells}
    roles.pop("unused", None)
    free = [name for name in table.cells if name not in stated]
    for role, words in (*LABELS.items(), ("glass", _SOME_TEMPERATURE)):
        fitting = [name for name in free if re.fullmatch(words, name[:200]) and name not in roles.values()]
        fitting = [name for name in fitting if role != "glass" or np.isfinite(glass_readings(table, name)).any()]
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


def glass_readings(table: NamedCells, name: str) -> Floats:
    """A reading beyond the camera's range, such as >135.0, counts as the end of that range."""
    bare = pc.replace_substring_regex(table.cells[name], r"^\s*[<>≥≤＞＜]=?\s*", "")
    return replace(table, cells={name: bare}).numbers(name)


def glass_unit(table: NamedCells, name: str) -> str:
    """By its label, the line of units, or its cells; °C where none says."""
    at = [column_name(label) for label in table.head.header].index(name)
    remarks = [row[at] for row in table.head.beside]
    cells = [cell.lstrip("<>=≥≤ +-0123456789.,") for cell in table.cells[name][:20].to_pylist()]
    units = (unit_of(text) for text in (*remarks, *cells, name.rpartition("_")[2]))
    return next((unit for unit in units if unit in TEMPERATURES), "C")


def classes_of(texts: list[str], given: SurveySection) -> Ints:
    """No number or letter is guessed: one vendor's 1 is another's worst."""
    lists = {Class.UNSEEN: given.unseen_classes, Class.SOUND: given.sound_classes, Class.FAILED: given.failed_classes}
    stated, counts = {_plain(word): meaning for meaning, words in lists.items() for word in words}, Counter(texts)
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
