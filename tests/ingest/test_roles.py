"""Whatever is done to a file's columns and header lines, it reads as the clean file does, or is refused."""

import random
from collections import Counter

import pytest

from ingest.errors import IngestError
from tests.support.reading import read

STAMPS = [f"2026-06-15 03:{minute:02}:00" for minute in range(14, 26)]
VALUES = {"A": [round(193.4 - 0.3 * at, 1) for at in range(12)], "B": [round(171.2 + 0.2 * at, 1) for at in range(12)]}
BAD_ROW = 4
NAMES = {
    "time": ["Time", "Timestamp", "Fecha", "Zeit", "时间", "when", "t0", "DateTime"],
    "tag": ["Tag", "TagName", "Señal", "Name", "Point", "what", "测点"],
    "value": ["Value", "Valor", "Wert", "Reading", "PV", "数值", "x"],
    "quality": ["Quality", "DataQuality", "Calidad", "Status", "Q", "Güte", "flag"],
}
ABOVE = ["Exported by the historian", "# report 17", "Plant,North", "From,2026-06-15 03:14:00", "Rows,24", ""]


def clean_columns(layout):
    """By label and cells. In a long table, one row is bad."""
    if layout == "wide":
        return [("time", STAMPS), *VALUES.items()]
    quality = ["Bad" if at == BAD_ROW else "Good" for at in range(24)]
    tags, values = ["A"] * 12 + ["B"] * 12, VALUES["A"] + VALUES["B"]
    return [("time", STAMPS * 2), ("tag", tags), ("value", values), ("quality", quality)]


def further_column(draw, rows):
    return draw.choice(
        [
            ("Row", range(1, rows + 1)),
            ("Description", ["oil temperature"] * rows),
            ("Unit", ["°C"] * rows),
            ("Server", ["HIST01"] * rows),
            ("Exported", ["2026-07-01 09:00:00"] * rows),
            ("Received", [f"2026-06-15 04:{10 + at}:07" for at in range(rows)]),
            ("Setpoint", [293.0] * rows),
            ("Maximum", [round(draw.uniform(200, 220), 1) for _ in range(rows)]),
            ("Other", [round(draw.uniform(100, 200), 1) for _ in range(rows)]),
            ("Comment", [""] * rows),
            ("", [""] * rows),
        ]
    )


def text_of(columns, separator=",", above=(), again=None):
    lines = [separator.join(map(str, row)) for row in zip(*([label, *cells] for label, cells in columns), strict=True)]
    if again:
        lines.insert(again, lines[0])
    return "\n".join([*(line.replace(",", separator) for line in above), *lines]) + "\n"


def changed(layout, seed):
    draw, columns = random.Random(seed), clean_columns(layout)
    columns = [(draw.choice(NAMES.get(label, [label])), cells) for label, cells in columns]
    columns += [further_column(draw, len(columns[0][1])) for _ in range(draw.randrange(4))]
    if draw.random() < 0.6:
        draw.shuffle(columns)
    again = draw.choice([None, None, 7])
    return text_of(columns, draw.choice(",;\t"), draw.sample(ABOVE, draw.randrange(4)), again)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_added_moved_and_renamed_columns_and_header_lines(layout):
    clean, outcomes = read(text_of(clean_columns(layout)))[0], Counter()
    assert [len(samples) for samples in clean.values()] == [12 - (layout == "long"), 12]
    for seed in range(400):
        try:
            found = read(text := changed(layout, seed))[0]
        except IngestError:
            outcomes["refused"] += 1
        else:
            assert found == clean, text
            outcomes["read"] += 1
    assert outcomes["read"] > outcomes["refused"]


def test_a_short_first_table_is_no_preamble():
    first, second = (text_of(clean_columns("wide")).splitlines(keepends=True) for _ in range(2))
    with pytest.raises(IngestError, match="another table begins here"):
        read("".join([*first[:5], "time,B,A\n", *second[5:]]))


def test_paired_times_with_no_named_values_are_refused():
    """Found by fuzzing."""
    rows = "".join(f"{stamp},181.35,Good,{stamp},176.55,Good\n" for stamp in STAMPS[:5])
    with pytest.raises(IngestError):
        read("A Time,A 2:10:05,181.21,Good,2026-06-15 22:10:05,176.42,Good\n" + rows)
