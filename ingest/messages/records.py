"""A flat record of one sample. As with a table's columns, every key has a role, or is named to the user."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from ingest.errors import IngestError
from ingest.files.roles.names import (
    ASIDE,
    OTHER_TIME,
    TRUE_IS_BAD,
    TRUE_IS_DOUBT,
    TRUE_IS_GOOD,
    hint_of,
    is_role,
    preference,
    scheme_of,
    simplified,
)
from ingest.quality import OPC_UA, flag_of
from ingest.samples import Flag
from ingest.settings import Qualities, Role
from messages import Message


class Reading(NamedTuple):
    """The name, stamp and value are as the message has them. `unused` are its keys that have no role."""

    name: str
    stamp: Any
    value: Any
    flag: Flag
    unit: str | None = None
    unused: tuple[str, ...] = ()


@dataclass(frozen=True)
class Keys:
    """Those of one role stand in order of preference."""

    tag: tuple[str, ...]
    time: tuple[str, ...]
    value: tuple[str, ...]
    quality: tuple[str, ...]
    unit: tuple[str, ...]
    unused: tuple[str, ...]


_ROLES: dict[str, Role] = {
    "displayname": "tag", "nodeid": "tag", "sourcetimestamp": "time", "servertimestamp": "time",
    "unitsabbreviation": "unit", "isnull": "quality",
}  # fmt: skip
_HARMLESS = ("datatype", "type", "alias", "host", "topic", "annotated", "sequencenumber")
_IF_TRUE = dict.fromkeys(TRUE_IS_DOUBT, Flag.UNCERTAIN_QUALITY) | dict.fromkeys(
    (*TRUE_IS_BAD, "isnull"), Flag.BAD_QUALITY
)


@lru_cache(maxsize=1024)
def keys_of(keys: tuple[str, ...]) -> Keys:
    roles = {key: _ROLES.get(simplified(key)) or (hint_of(key).role if is_role(key) else None) for key in keys}

    def of(role: Role) -> tuple[str, ...]:
        own = (key for key in keys if roles[key] == role)
        return tuple(sorted(own, key=lambda key: (bool(OTHER_TIME.search(simplified(key))), preference(key, role))))

    unused = (k for k in keys if not (roles[k] or simplified(k) in _HARMLESS or ASIDE.search(simplified(k))))
    return Keys(of("tag"), of("time"), of("value"), of("quality"), of("unit"), (*unused, *of("value")[1:]))


def reading_of(record: Mapping[str, Any], rules: Qualities, name: str | None = None, stamp: Any = None) -> Reading:
    """`name` and `stamp` are those of what encloses the record, and stand in where it has none."""
    keys = keys_of(tuple(record))
    name, flag = _first(record, keys.tag) or name, flag_in(record, keys.quality, rules)
    if name is None or not (keys.value or flag):
        raise IngestError(Message("it is none of the known messages. Send tag, timestamp and value."))
    unit, own_stamp = _first(record, keys.unit), _first(record, keys.time)
    value = record[keys.value[0]] if keys.value else None
    return Reading(str(name), stamp if own_stamp is None else own_stamp, value, flag, unit and str(unit), keys.unused)


def _first(record: Mapping[str, Any], keys: tuple[str, ...]) -> Any:
    for key in keys:
        if (found := record[key]) is not None and found != "":
            return found
    return None


def flag_in(record: Mapping[str, Any], keys: tuple[str, ...], rules: Qualities) -> Flag:
    """The worst that these keys say."""
    flag = Flag.GOOD
    for key in keys:
        if (quality := record[key]) is not None:
            flag = max(flag, _flag(simplified(key), quality, rules))
    return flag


def _flag(key: str, quality: Any, rules: Qualities) -> Flag:
    if isinstance(quality, dict):
        return status_flag(quality)
    said = str(quality).casefold()
    if key in _IF_TRUE:
        return Flag.GOOD if said in ("false", "0", "no", "") else _IF_TRUE[key]
    if key in TRUE_IS_GOOD and said in ("1", "0"):
        return Flag.GOOD if said == "1" else Flag.BAD_QUALITY
    scheme = None if rules.scheme else "opc_ua" if key == "statuscode" else scheme_of(key)
    return flag_of(said, Qualities(scheme, rules.good_words, rules.bad_words) if scheme else rules)


def status_flag(status: Any) -> Flag:
    """Of an OPC UA status: a number, a name, or an object that holds one. An empty one is good."""
    if isinstance(status, dict):
        parts = {key.casefold(): part for key, part in status.items()}
        status = next((parts[key] for key in ("code", "value", "symbol", "name") if key in parts), "bad" * bool(parts))
    return flag_of(str(status or 0), OPC_UA)
