"""What a column's label hints at. A hint is never enough where the cells say otherwise."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from ingest.settings import ColumnRole, Scheme

# In order of preference, as `simplified` leaves them.
WORDS: dict[ColumnRole, str] = {
    "time": "timestamp datetime time tstamp ts timestring times timems zeitstempel fechahora fechayhora datumzeit zeit "
    "timeinseconds fecha datum date hora uhrzeit epoch t horodatage heure tiempo "
    "时间 时间戳 日期 الوقت التاريخ",
    "tag": "tag tagname tagpath varname field name point variable sensor etiqueta id item node channel signal kks "
    "seriesid nombre nom measurement 点名 测点 位号 名称",
    "value": "value floatvalue doublevalue varvalue val valor wert v valuey valeur messwert reading avg average mean "
    "数值 值 القيمة",
    "quality": "opcquality dataintegrity validity quality status statuscode good calidad qualität q qualité estado "
    "state qc 质量 品质 状态 الجودة",
    "unit": "unit units uom eu engunits unidad unidades einheit unité 单位",
}
NAMES = {role: tuple(words.split()) for role, words in WORDS.items()}
TRUE_IS_GOOD = ("good", "isgood", "valid", "isvalid", "ok")
TRUE_IS_DOUBT = ("questionable", "isquestionable", "suspect", "uncertain", "stale")
TRUE_IS_BAD = ("bad", "isbad", "invalid", "error", "fault")
# These say nothing of what a value means.
ASIDE = re.compile(
    r"comment|remark|notes?$|annotat|substituted|descri|user|operator|shift|batch|^v?(value)?text$|^vvalue"
    r"|qualitydetail|^(table|result|start|stop|recordversion)$"
    r"|^(min|max|count|n|std|no|nr|row|index|record|seq|offset|partition)(imum|dev|value|number)?$|bemerk|observ|备注"
)
# A time of these is not the sample's.
OTHER_TIME = re.compile(r"insert|receiv|export|creat|server|start|stop|end|modif|arriv|ingest|query|updat|print|load")
# Columns that hold the fraction of a second, with their unit in nanoseconds.
FRACTIONS_NS = dict.fromkeys(("millitm", "ms", "msec", "millis", "millisecond", "milliseconds"), 10**6) | dict.fromkeys(
    ("offsetinnanos", "nanos", "nanoseconds"), 1
)
_SCHEMES: dict[str, Scheme] = {
    "opcquality": "opc_da", "dataintegrity": "ignition", "validity": "siemens_panel", "statuscodecode": "opc_ua",
    "statuscodevalue": "opc_ua",
}  # fmt: skip
TIME_PARTS = {
    "%Y": ("year", "yyyy", "año", "jahr"), "%m": ("month", "mes", "monat"), "%d": ("day", "día", "dia"),
    "%j": ("doy", "dayofyear"), "%H": ("hour", "hh"), "%M": ("minute", "min"), "%S": ("second", "sec", "ss"),
}  # fmt: skip
ZONE_NAMES = ("timezone", "tz", "zone", "utcoffset", "zeitzone", "zonahoraria", "时区")

# A column that gives each row's offset from UTC. A bare "offset" may also count a topic's messages.
OFFSET_NAMES = re.compile(
    r"(time|timezone|tz|zone|utc|gmt)(offset|bias)(h|hours?)?|offset((from|to)?(utc|gmt)|h|hours?)"
)
_ROLE_OF = {name: role for role, names in NAMES.items() for name in names}
_ROLE_OF |= dict.fromkeys((*TRUE_IS_GOOD, *TRUE_IS_DOUBT, *TRUE_IS_BAD), "quality")
_WORD = "|".join(
    ["time ?stamp", *(name for name in _ROLE_OF if name not in ("t", "v", "ok", "state", "error", "fault"))]
)
_GAP = r"[\s_.:/(\[-]"
_BEHIND = re.compile(
    rf"(.*?)(?:{_GAP}|(?<=[a-z])(?=[A-Z])|(?=[\u4e00-\u9fff]))(?i:({_WORD})(?:[ _]?(?:code|text|flag))?)[ _.]?\d*[)\]]?"
)
_BEFORE = re.compile(rf"(?i)({_WORD}){_GAP}+(.+?)[)\]]?")
_FILLERS = re.compile(r"(?i)(data|opc|ua|da|code|text|flags?|sample|row|record|real|raw|value|\d*|[\s_.-])*")


@dataclass(frozen=True)
class Hint:
    """`stem` is the rest of the label, which may name the tag that the column belongs to."""

    role: ColumnRole | None
    stem: str = ""


@lru_cache(maxsize=100_000)
def simplified(label: str) -> str:
    return re.sub(r"[\s_/.-]|\(.*\)|\[.*\]", "", unicodedata.normalize("NFKC", label[:200]).casefold())


@lru_cache(maxsize=100_000)
def hint_of(label: str) -> Hint:
    label = unicodedata.normalize("NFKC", label[:200])
    bare = _ROLE_OF.get(simplified(label).rstrip("0123456789") if len(label) > 4 else simplified(label))
    if (behind := _BEHIND.fullmatch(label)) and not (bare and label.endswith((")", "]"))):
        word = behind[2]
        stem = behind[1].rstrip(" _.:/([-")
    elif before := _BEFORE.fullmatch(label):
        word = before[1]
        stem = before[2]
    else:
        return Hint(bare)
    return Hint(_ROLE_OF.get(simplified(word)), "" if len(stem) < 25 and _FILLERS.fullmatch(stem) else stem)


def is_role(label: str) -> bool:
    return simplified(label) in _ROLE_OF or ((hint := hint_of(label)).role is not None and not hint.stem)


def preference(label: str, role: ColumnRole) -> int:
    """Lower for the more usual name."""
    names = NAMES[role]
    return names.index(name) if (name := simplified(label)) in names else len(names)


def scheme_of(name: str) -> Scheme | None:
    """Of a quality whose simplified label only one system uses."""
    return _SCHEMES.get(name)
