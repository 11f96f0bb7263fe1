"""The work list for a maintenance system: a row for each item, and one plain value in each cell."""

import datetime
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import fields

from service.wording import named_tubes, places
from service.work.items import WorkItem

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SPLIT = {"failed_receivers": ("failed_receivers_fewest", "failed_receivers_most")}
COLUMNS = [name for part in fields(WorkItem) for name in _SPLIT.get(part.name, (part.name,))]


def row_of(item: WorkItem) -> list[object]:
    cells = vars(item) | {"where": places(item.where), "tubes": named_tubes(item.tubes)}
    cells |= dict(zip(_SPLIT["failed_receivers"], item.failed_receivers or (None, None), strict=True))
    cells["collector_locations"] = "; ".join(item.collector_locations)
    cells["changed_at"] = item.changed_at and item.changed_at.isoformat(timespec="seconds")
    return [cells[name] for name in COLUMNS]


def workbook(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    from openpyxl import Workbook  # slow to import

    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = title, "D2"
    for row in (header, *rows):
        sheet.append([_NOT_IN_XML.sub(" ", cell) if isinstance(cell, str) else cell for cell in row])
    for column in sheet.columns:
        sheet.column_dimensions[column[0].column_letter].width = min(
            60, 2 + max(10, *(len(str(cell.value or "")) for cell in column))
        )
        for cell in column:
            if isinstance(cell.value, str):
                cell.data_type = "s"  # or text that begins with = would be a formula
            elif isinstance(cell.value, datetime.date):
                cell.number_format = "yyyy-mm-dd"
    book.save(data := io.BytesIO())
    return data.getvalue()
