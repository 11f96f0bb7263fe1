"""The columns that make one series of samples."""

from dataclasses import dataclass

from ingest.files.roles.clocks import Clock
from ingest.files.roles.columns import Column
from ingest.files.roles.names import ASIDE, TRUE_IS_BAD, TRUE_IS_DOUBT, TRUE_IS_GOOD, preference, scheme_of
from ingest.samples import Flag
from ingest.settings import Scheme

_YES_OR_NO = {"0", "1", "true", "false", "yes", "no"}


@dataclass(frozen=True)
class Quality:
    """A column of words or codes; or of yes and no, where `if_true` is what yes means."""

    column: Column
    scheme: Scheme | None = None
    if_true: Flag | None = None


@dataclass(frozen=True)
class Channel:
    """One tag, called `name`; or all tags of a long table, by the column `names`.

    The `watched` columns are not understood. They are harmless only as long as they stay the same for a tag.
    """

    clock: Clock
    value: Column
    name: str = ""
    names: Column | None = None
    qualities: tuple[Quality, ...] = ()
    units: Column | None = None
    watched: tuple[Column, ...] = ()
    whole_numbers: Column | None = None  # has the values of integer tags, where `value` is empty


def is_quality(column: Column) -> bool:
    """By its label, unless it holds measurements."""
    return column.hint.role == "quality" and (column.stated is not None or column.content != "decimal")


def is_aside(column: Column) -> bool:
    return column.stated == "unused" or not column.may_be_a_class or ASIDE.search(column.name) is not None


def qualities_among(columns: list[Column], labels: set[str]) -> tuple[Quality, ...]:
    """All that can be understood by themselves, and of the others the one with the most usual name."""
    flags = [Quality(column, if_true=flag) for column in columns if (flag := _if_true(column)) is not None]
    rest = sorted(
        (column for column in columns if _if_true(column) is None),
        key=lambda column: (not column.stated, preference(column.label, "quality")),
    )
    used = rest[:1] + [column for column in rest[1:] if column.content == "quality" or column.stated]
    return (*(Quality(column, _scheme(column.name, labels)) for column in used), *flags)


def _if_true(column: Column) -> Flag | None:
    if not {cell.casefold() for cell in column.filled} <= _YES_OR_NO:
        return None
    meanings = {Flag.GOOD: TRUE_IS_GOOD, Flag.UNCERTAIN_QUALITY: TRUE_IS_DOUBT, Flag.BAD_QUALITY: TRUE_IS_BAD}
    return next((flag for flag, names in meanings.items() if column.name in names), None)


def _scheme(name: str, labels: set[str]) -> Scheme | None:
    """Of the layouts that are known."""
    if name == "quality" and {"qualitydetail", "vvalue"} & labels:
        return "aveva"
    if name == "status" and {"name", "ts", "value"} <= labels:
        return "ip21"
    return scheme_of(name)
