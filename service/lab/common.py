"""What the four requests have in common."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from math import isnan, nan
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from heatloss.lab.budget import Budget
from heatloss.wording import significant
from ingest.files.named_columns import read_columns
from ingest.files.sources import Source
from ingest.tags import describe_missing
from messages import Message
from service.charts import Chart
from service.errors import UserError

MOST_ROWS, MOST_COLUMNS = 50_000, 100  # half a day at one row a second


def _within_limits(table: Any) -> Any:
    lengths = [len(column) for column in table.values() if isinstance(column, list)] if isinstance(table, dict) else []
    if max(lengths, default=0) > MOST_ROWS or len(lengths) > MOST_COLUMNS:
        raise ValueError(
            Message(
                "a table may have {most_rows:,} rows and {most_columns} columns. Give the test's own only.",
                most_rows=MOST_ROWS,
                most_columns=MOST_COLUMNS,
            )
        )
    return table


LabColumns = Annotated[
    dict[str, list[float | None]],
    BeforeValidator(_within_limits),
    Field(description="A list of values for each column name."),
]


@dataclass(frozen=True)
class TextTable:
    """A heading that begins with ">" is of numbers."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class View:
    """A result for people."""

    tables: Sequence[TextTable]
    charts: Sequence[Chart]
    warnings: Sequence[str]


class LabRequest(BaseModel):
    """`title` and `about` head the model's page."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    title: ClassVar[str]
    about: ClassVar[str]
    settings: ClassVar[Mapping[str, str]] = {}  # the labels of its bench's settings

    @classmethod
    def example(cls) -> dict[str, Any]:
        raise NotImplementedError

    def run(self) -> Any:
        raise NotImplementedError

    def view(self, result: Any) -> View:
        raise NotImplementedError


def columns_in(sources: Iterator[Source]) -> dict[str, list[float | None]]:
    tables = [read_columns(source) for source in islice(sources, 2)]
    if len(tables) > 1:
        raise UserError(Message("The archive holds several tables. Give one."))
    return {name: [None if isnan(value) else value for value in values.tolist()] for name, values in tables[0].items()}


def as_csv(table: dict[str, list[float | None]]) -> str:
    rows = (["" if value is None else f"{value:.10g}" for value in row] for row in zip(*table.values(), strict=True))
    return "\n".join(",".join(row) for row in (list(table), *rows)) + "\n"


class LabTable:
    """Gives each column its role as it is asked for, and names those that got none."""

    def __init__(self, columns: LabColumns, name: str = "table") -> None:
        if len({len(values) for values in columns.values()}) > 1:
            raise UserError(
                Message("The {name}'s columns differ in length. Give each a value, or null, for every row.", name=name)
            )
        self._columns = columns
        self._name = name
        self._used = set[str]()

    def __contains__(self, name: str) -> bool:
        return name in self._columns

    def column(self, *names: str) -> list[float]:
        """The first of these that it has. A missing value is NaN, which the models refuse by its row."""
        if not (name := next(filter(self.__contains__, names), None)):
            missing = describe_missing(names[:1], self._columns)
            raise UserError(
                Message(
                    "The {name} has no column {missing}. Name it so in the header.", name=self._name, missing=missing
                )
            )
        self._used.add(name)
        return [nan if value is None else value for value in self._columns[name]]

    def matching(self, pattern: str) -> dict[str, list[float]]:
        return {name: self.column(name) for name in self._columns if re.fullmatch(pattern, name)}

    def unused(self) -> tuple[str, ...]:
        return tuple(
            Message("Not used: the {name}'s column {other_name}.", name=self._name, other_name=name)
            for name in self._columns
            if name not in self._used
        )


def budget_table(title: str, budget: Budget) -> TextTable:
    rows = [
        (
            p.name,
            Message("{value:.5g}", value=p.value),
            Message("{u95:.3g}", u95=p.u95),
            Message("{effect_u95:.4f}", effect_u95=p.effect_u95),
            Message("{share:.0%}", share=p.share),
        )
        for p in budget.contributions
    ]
    totals = [(Message("root sum of squares"), budget.u95), ("Monte Carlo", budget.monte_carlo_u95)]
    return TextTable(
        title,
        (Message("Input"), Message(">Value"), ">±", Message(">Effect"), Message(">Share")),
        rows + [(name, "", "", significant(u95), "") for name, u95 in totals],
    )
