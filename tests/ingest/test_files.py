import gzip
import json
import zipfile
from collections import Counter
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.errors import IngestError
from ingest.files import sources
from ingest.settings import zone_named
from service.pipeline.notebook import analyze
from tests.support import forms
from tests.support.reading import read


@pytest.fixture(scope="module")
def night(small):
    wide = pd.read_parquet(small.files[0]).set_index("timestamp")[1350:1950]
    with TemporaryDirectory() as folder:
        wide.to_parquet(path := Path(folder, "clean.parquet"))
        return wide, analyze([path], small.plant)


@pytest.mark.parametrize("form", [*forms.TEXTS, *forms.FILES])
def test_one_night_in_every_form_gives_the_same_result(form, night, small, tmp_path):
    wide, clean = night
    assert (clean.nights[0].usable, clean.ranking[0].verdict != "unknown") == (True, True)
    assert analyze([forms.write(form, wide, tmp_path / "export")], small.plant) == clean


PATTERNS = [
    "%Y-%m-%d %H:%M:%S",
    "%d.%m.%Y %H:%M:%S",
    "%d/%m/%Y %H:%M:%S",
    "%d-%b-%y %H:%M:%S",
    "%Y/%m/%d %I:%M:%S %p",
    "%Y%m%dT%H%M%S",
    "%d %B %Y %H:%M:%S",
]
values = st.one_of(
    st.integers(-9999, 99999).map(lambda n: n / 100), st.sampled_from(["", "I/O Timeout", "#N/A", "NaN", "=1+1"])
)


@given(
    start=st.datetimes(datetime(1990, 1, 1), datetime(2070, 1, 1)).map(lambda moment: moment.replace(microsecond=0)),  # noqa: DTZ001
    rows=st.lists(st.tuples(values, values), min_size=1, max_size=30),
    pattern=st.sampled_from(PATTERNS),
    dialect=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    block_bytes=st.sampled_from([201, 1 << 20]),
    layout=st.sampled_from(["wide", "long"]),
)
def test_any_table_is_read_back(start, rows, pattern, dialect, encoding, line_end, block_bytes, layout):
    rows, (separator, mark) = [(1.5, 2.5), *rows], dialect
    times = [start + timedelta(seconds=7 * at) for at in range(len(rows))]
    cells = [
        [time.strftime(pattern), *(str(v).replace(".", mark) for v in row)]
        for time, row in zip(times, rows, strict=True)
    ]
    table = [["Time", "A (°C)", "B"], *cells]
    if layout == "long":
        table = [
            ["tag", "time", "value"],
            *([tag, row[0], row[at]] for row in cells for at, tag in ((1, "A"), (2, "B"))),
        ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sources, "BLOCK_BYTES", block_bytes)
        found, _ = read(
            "".join(separator.join(row) + line_end for row in table).encode(encoding), zone=UTC, date_order="dmy"
        )
    for at, tag in enumerate("AB"):
        assert found[tag] == [
            (f"{time:%m-%d %H:%M:%S}", row[at])
            for time, row in zip(times, rows, strict=True)
            if isinstance(row[at], float)
        ]


@given(st.data(), st.sampled_from(list(forms.TEXTS)))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(data, form):
    wide = pd.DataFrame(
        {"A": [1.5, 2.5, 3.5], "B": [4.5, 5.5, 6.5]}, pd.date_range("2025-09-21", periods=3, freq="10s", tz="UTC")
    )
    content = forms.TEXTS[form](wide)
    content = content if isinstance(content, bytes) else content.encode()
    start, length = data.draw(st.integers(0, len(content))), data.draw(st.integers(0, 2000))
    try:
        found, _ = read(content[:start] + data.draw(st.binary(max_size=3)) + content[start + length :])
    except IngestError as error:
        message = str(error)
    else:
        message = "export.csv"
        assert set(found) <= {"A", "B"}
    assert "export.csv" in message


def local_rows(times, day="2026-10-25"):
    return "time,A,B\n" + "".join(f"{day} {time},{at},{at}\n" for at, time in enumerate(times))


@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_autumn_hour_is_placed_by_order(direction):
    header, *rows = local_rows(["01:59:50", "02:00:00", "02:59:50", "02:00:00", "02:30:00", "03:00:00"]).splitlines()
    found, _ = read("\n".join([header, *rows[::direction]]))
    expected = [
        "10-24 23:59:50",
        "10-25 00:00:00",
        "10-25 00:59:50",
        "10-25 01:00:00",
        "10-25 01:30:00",
        "10-25 02:00:00",
    ]
    assert found["A"] == found["B"] == list(zip(expected, range(6), strict=True))


def test_an_export_that_ends_or_begins_in_the_repeated_hour():
    assert read(local_rows(["01:59:50", "02:00:00", "02:30:00"]))[0]["A"][-1] == ("10-25 00:30:00", 2)
    assert read(local_rows(["02:30:00", "02:59:50", "03:00:00"]))[0]["A"][0] == ("10-25 01:30:00", 0)


def test_a_repeated_hour_sorted_by_wall_clock_is_dropped_and_counted():
    found, report = read(local_rows(["01:59:50", "02:00:00", "02:00:00", "02:00:10", "02:00:10", "03:00:00"]))
    assert ([value for _, value in found["A"]], report.dropped["repeated_hour"]) == ([0, 5], 8)


def test_a_clock_that_ignores_summer_time():
    text = local_rows(["01:59:50", "02:30:00"], "2026-03-29")
    with pytest.raises(IngestError, match=r'(?s)02:30:00 does not exist.*timezone = "\+01:00"'):
        read(text)
    assert read(text, zone=zone_named("+01:00"))[0]["A"][1] == ("03-29 01:30:00", 1)


def test_one_file_with_two_offsets():
    assert read(local_rows(["02:00:00+02:00", "02:00:00+01:00"]))[0]["A"] == [
        ("10-25 00:00:00", 0),
        ("10-25 01:00:00", 1),
    ]


def test_date_order_is_asked_for_only_when_the_file_cannot_say(monkeypatch):
    text = local_rows(["05:00:00"], "03/04/2026")
    with pytest.raises(
        IngestError, match=r"line 2: cannot tell whether 03/04/2026 is 3 April or March 4\. Set date_order"
    ):
        read(text)
    assert read(text, date_order="mdy")[0]["A"] == [("03-04 04:00:00", 0)]
    monkeypatch.setattr(sources, "BLOCK_BYTES", 40)
    assert read(text + "13/04/2026 05:00:00,1,1\n")[0]["A"] == [("04-03 03:00:00", 0), ("04-13 03:00:00", 1)]


def test_german_and_spanish_months():
    found, _ = read("Zeit;A\n15-Mär-26 05:00:00;1\n15. Okt. 2026 05:00:00;2\n15-dic-26 05:00:00;3\n")
    assert [time[:5] for time, _ in found["A"]] == ["03-15", "10-15", "12-15"]


def test_stamps_cut_to_whole_minutes():
    text = local_rows(["05:00"] * 2 + ["05:01"] * 6 + ["05:02"] * 3, "2026-06-15")
    with pytest.raises(IngestError, match=r"whole minutes.*sample_interval_s"):
        read(text)
    assert [time[-5:] for time, _ in read(text, sample_interval_s=10)[0]["A"][:4]] == [
        "00:40",
        "00:50",
        "01:00",
        "01:10",
    ]


def test_states_and_text_are_never_temperatures():
    items = [
        {"Timestamp": f"2026-06-15T03:00:0{at}Z", "Value": value}
        for at, value in enumerate([193.4, {"Name": "Pt Created", "Value": 253}])
    ]
    for text in (
        json.dumps({"Items": [{"Name": "A", "Items": items}]}),
        json.dumps([item | {"tag": "A"} for item in items]),
        ",A\n15-Jun-26 05:00:00,193.4\n15-Jun-26 05:00:10,I/O Timeout\n",
    ):
        found, report = read(text)
        assert (found["A"], report.dropped) == ([("06-15 03:00:00", 193.4)], Counter(not_a_number=1))


@pytest.mark.parametrize(
    ("scheme", "good", "uncertain", "bad"),
    [
        ("opc_ua", "0xC0", "0x40900000", "0x808C0000"),
        ("opc_ua", "0", "1083179008", "-2138308608"),
        ("opc_da", "192", "64", "128"),
        ("wincc", "128", "68", "24"),
        ("aveva", "133", "16", "1"),
        ("ip21", "4", "5", "6"),
        ("ignition", "192", "Uncertain", "500"),
        ("siemens_panel", "1", "Uncertain", "2"),
    ],
)
def test_quality_schemes(scheme, good, uncertain, bad):
    text = "tag,time,value,quality\n" + "".join(
        f"A,2026-06-15 05:00:0{at},{at},{code}\n" for at, code in enumerate([good, uncertain, bad])
    )
    found, report = read(text, quality_scheme=scheme)
    assert (len(found["A"]), report.dropped) == (1, Counter(uncertain_quality=1, bad_quality=1))
    with pytest.raises(IngestError, match="Set quality_scheme"):
        read(text)


def test_a_recognised_layout_brings_its_own_scheme():
    found, report = read(
        "tagpath,floatvalue,dataintegrity,t_stamp\nfield/a,193.41,192,1781492400000\nfield/a,193.41,500,1781492410000\n"
    )
    assert (len(found["A"]), report.dropped) == (1, Counter(bad_quality=1))


def test_a_quality_column_in_a_wide_table():
    assert read("time,A,A Quality\n2026-06-15 05:00:00,1,Good\n2026-06-15 05:00:10,2,Bad\n")[0]["A"] == [
        ("06-15 03:00:00", 1)
    ]


def test_two_names_that_fit_one_tag():
    with pytest.raises(IngestError, match="both 'new/A' and 'old/A' fit the tag A"):
        read("time,old/A,new/A\n2026-06-15 05:00:00,1,2\n")
    assert read("time,old/A,A\n2026-06-15 05:00:00,1,2\n")[0]["A"] == [("06-15 03:00:00", 2)]


@pytest.mark.parametrize("cells", ["1.024,5;2,5", "1,024.5;2.5", "1 024,5;2,5"])
def test_thousands(cells):
    assert read(f"time;A;B\n2026-06-15 05:00:00;{cells}\n")[0]["A"][0][1] == 1024.5


def test_pis_default_max_count_is_pointed_out():
    items = [{"Timestamp": 1781492400 + at, "Value": 1} for at in range(1000)]
    assert "maxCount" in read(json.dumps({"Name": "A", "Items": items}))[1].notes[0]


def zipped(content):
    with TemporaryDirectory() as folder:
        with zipfile.ZipFile(path := Path(folder, "a.zip"), "w", zipfile.ZIP_DEFLATED) as packed:
            packed.writestr("a.csv", content)
        return path.read_bytes()


WHOLE = local_rows([f"05:00:{second:02}" for second in range(50)], "2026-06-15").encode()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b"", "empty"),
        (lambda: b"time,A,B\n", "no samples"),
        (lambda: WHOLE[:-5], "line 51: the file is cut short"),
        (lambda: gzip.compress(WHOLE)[:-20], "cut short"),
        (lambda: zipped(WHOLE)[:-30], "cut short"),
        (lambda: pd.DataFrame({"A": np.arange(99.0)}).to_parquet()[:-9], "cut short"),
        (lambda: b'[{"tag": "A", "timestamp": 17', "cut short"),
        (lambda: b"time,A,B\n2026-06-15 05:00:00,193,4,188,1\n", "line 2: 5 cells"),
        (lambda: b"time,A\nyesterday,1\n", "line 2: 'yesterday' is no time"),
        (lambda: b"\x89PNG\r\n\x1a\n\0\0\0\r" * 9, "no text"),
        (lambda: b"time" + b",A" * 50_000 + b"\n", "more than 50,000 columns"),
        (lambda: b"time,A\n" + b"9" * (5 << 20), "longer than 4 MB"),
        (lambda: b"[" * 100_000, "nested more than 64"),
        (lambda: zipped(b"\n" * (70 << 20)), "unpacks to more than 300 times"),
        (lambda: gzip.compress(b"time,A\n" + b"\n" * (70 << 20)), "unpacks to more than 300 times"),
    ],
)
def test_broken_and_oversized_files_get_a_message(make, message):
    with pytest.raises(IngestError, match=rf"export\.csv.*{message}"):
        read(make())
