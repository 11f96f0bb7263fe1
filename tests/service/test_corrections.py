"""A correction at the source is a correction here. The historians are stand-ins."""

import os
import re
import sqlite3
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from threading import Event

import pandas as pd
import pytest
import sqlalchemy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ingest.errors import IngestError, LoginRefusedError
from ingest.files.report import FileReport
from ingest.samples import merge
from ingest.store.store import SampleStore
from ingest.stream import folder as watching
from ingest.stream.historian import source
from ingest.stream.historian.pi import PiHistorian
from ingest.stream.historian.sql import SqlHistorian
from ingest.stream.opcua.connection import OpcServer
from service.running.installation import Installation, folder_feed, historian_feed, opcua_feed
from tests.support import pi_server as stand_in
from tests.support.certificates import certificate
from tests.support.opc_server import OpcPlant
from tests.support.postgres import postgres
from tests.support.processes import ROOT, free_port, killed, stored
from tests.support.sites import client_of, plant_with

START = datetime.now(UTC).replace(second=0, microsecond=0) - timedelta(hours=5)
START_S = int(START.timestamp())
QUERY = "SELECT tag, time, value, quality FROM history WHERE time >= :start_s AND time < :end_s"
NAMES, TAGS = count(), ("NW01_TA", "NW01_TB")


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(watching, "QUIET_S", 0)
    monkeypatch.setattr(watching, "UNFINISHED_QUIET_S", 0)


def table(path, rows, name="history", columns="tag, time, value, quality"):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(f"CREATE TABLE IF NOT EXISTS {name} ({columns}, PRIMARY KEY (tag, time))")
        connection.executemany(f"REPLACE INTO {name} VALUES (?{', ?' * columns.count(',')})", rows)


def fetched(historian, plant, start=START, hours=4):
    with historian.session(plant.wanted()) as session:
        ends_ns = (int(one.timestamp()) * 10**9 for one in (start, start + timedelta(hours=hours)))
        return merge(session.fetch(*ends_ns, report := FileReport(""))), report


def export(path, rows, written_s):
    path.write_text("tag,time,value,quality\n" + "".join(",".join(map(str, row)) + "\n" for row in rows))
    os.utime(path, (written_s, written_s))


def look(plant, root, kind, pi=None):
    """As after a restart."""
    store = SampleStore(root / "data/samples")
    if kind == "folder":
        (started := folder_feed(root / "in")(store, plant.wanted())).look(Event())
        return started.state
    historian = PiHistorian(pi.url, token="hunter2-token") if pi else SqlHistorian(f"sqlite:///{root}/h.db", QUERY)
    wanted = replace(plant.wanted(), tags=TAGS) if pi else plant.wanted()
    (started := historian_feed(historian)(store, wanted))._resume()
    with historian.session(wanted) as session:
        started._poll(session, Event())
    return started.state


def words_in(root):
    """By half hour: the value, or "Bad"."""
    found = SampleStore(root / "data/samples").read(START_S * 10**9, (START_S + 86400) * 10**9, TAGS[:1]).values()
    rows = (row for series in found for row in zip(*(part.tolist() for part in series), strict=True))
    return {(time_ns // 10**9 - START_S) // 1800: "Bad" if flag else value for time_ns, value, flag in rows}


WORDS = st.dictionaries(st.integers(0, 5), st.sampled_from([150.5, 151.5, 152.5, "Bad"]), min_size=1)


@pytest.mark.parametrize("kind", ["folder", "sql", "pi"])
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(rounds=st.lists(st.tuples(WORDS, st.none() | st.integers(0, 8), st.booleans()), min_size=1, max_size=4))
def test_the_store_ends_as_the_sources_last_word(small, tmp_path, monkeypatch, kind, rounds):
    """A round has words, perhaps a kill while they are stored, and perhaps a restart that reads them again."""
    monkeypatch.setattr(stand_in, "LIMITED_EVERY", 10**6)
    ((root := tmp_path / str(next(NAMES))) / "in").mkdir(parents=True)
    last, points = {}, {tag: {} for tag in TAGS}
    with stand_in.pi_server(points) if kind == "pi" else nullcontext() as pi:
        for number, (words, kill, again) in enumerate(rounds):
            said = [(TAGS[0], START_S + 1800 * at, word) for at, word in sorted(words.items())]
            rows = [(tag, time, *((0.5, word) if word == "Bad" else (word, "Good"))) for tag, time, word in said]
            export(root / f"in/{9 - number}.csv", rows, 1e9 + number)
            table(root / "h.db", rows)
            points[TAGS[0]] |= {datetime.fromtimestamp(time, UTC): word for _, time, word in said}
            last |= words
            if kill is not None:
                words_in(root)
                with killed(root / "data", kill):
                    look(small.plant, root, kind, pi)
            for _ in range(1 + again):
                before, state = words_in(root), look(small.plant, root, kind, pi)
                assert words_in(root) == last
                changed = sum(last[at] != word for at, word in before.items())
                assert (state.stored, state.corrected) == (len(last) - len(before), changed)


def test_the_data_page_counts_every_row_of_a_watched_file(small, tmp_path):
    (folder := tmp_path / "in").mkdir()
    export(folder / "b.csv", [(TAGS[0], START_S + at, 150.5, "Good") for at in range(7)], 1e9)
    later = [(TAGS[0], START_S + at, 150.5 + (at > 4), "Good") for at in range(4, 9)]
    export(folder / "a.csv", [*later, ("OTHER", START_S, 1, "Good")], 1e9 + 1)
    site = Installation(small.plant, tmp_path / "data", [folder_feed(folder)])
    site.sources[0].look(Event())
    with client_of(site) as client:
        row = re.search("<td>watch</td>.*?</tr>", client.get("/data").text, re.DOTALL)[0]
    kept, corrected, dropped = re.findall("<td[^>]*>(.*?)</td>", row)[-3:]
    assert (kept, corrected, re.findall(r"\d+", dropped)) == ("9", "2", ["1", "1"])  # a repeat, and the other tag


def test_an_unreadable_subfolder_is_named_and_stops_no_other(small, tmp_path, monkeypatch):
    for name in ("closed", "open"):
        (tmp_path / "in" / name).mkdir(parents=True)
    export(tmp_path / "in/open/a.csv", [(TAGS[0], START_S, 150.5, "Good")], 1e9)

    def listed(folder, usual=Path.iterdir):
        if folder.name == "closed":  # rights would not stop a test that runs as root
            raise PermissionError(13, "Permission denied")
        return usual(folder)

    monkeypatch.setattr(Path, "iterdir", listed)
    state = look(small.plant, tmp_path, "folder")
    assert (state.stored, state.ready, "closed. Check its rights" in state.concerns["folders"]) == (1, True, True)


def test_a_rewritten_file_replaces_its_period_and_an_unchanged_one_says_nothing_new(small, cli, tmp_path):
    (folder := tmp_path / "in").mkdir()
    export(folder / "a.csv", [("NW01_TA", START_S + at, 150.5, "Good") for at in (0, 60, 120)], 1e9)
    look(small.plant, tmp_path, "folder")
    export(folder / "a.csv", [("NW01_TA", START_S + at, 150.5, "Good") for at in (0, 70, 130)], 1e9 + 1)
    assert look(small.plant, tmp_path, "folder").corrected == 2
    assert [time - START_S for _, time, _ in stored(tmp_path / "data")] == [0, 70, 130]
    export(
        better := tmp_path / "b.csv", [("NW01_TA", START_S + at, 150.5 - (at == 70), "Good") for at in (0, 70, 130)], 1
    )
    command = ("import", better, "--plant", small.path, "--data", tmp_path / "data")
    assert "Corrected 1 stored sample" in cli(*command).out
    look(plant_with(small, tmp_path, ('"WIND"', '"WIND_2"')), tmp_path, "folder")
    assert [value for *_, value in stored(tmp_path / "data")] == [150.5, 149.5, 150.5]


def test_a_file_that_becomes_whole_is_no_loss_and_a_locked_one_is_tried_again(small, tmp_path, monkeypatch):
    (folder := tmp_path / "in").mkdir()
    (folder / "a.csv").write_text("tag,ti")
    look(small.plant, tmp_path, "folder")
    assert len((losses := SampleStore(tmp_path / "data/samples").losses).all()) == 1
    export(folder / "a.csv", [("NW01_TA", START_S, 151.2, "Good")], 1e9)

    def locked(_):
        raise PermissionError(13, "in use")

    with monkeypatch.context() as meanwhile:
        meanwhile.setattr(watching, "sources_in", locked)
        assert "a.csv (in use)" in look(small.plant, tmp_path, "folder").concerns["locked"]
    assert (look(small.plant, tmp_path, "folder").stored, losses.all()) == (1, [])


def test_an_answer_that_is_cut_at_a_row_limit_is_asked_for_in_parts(small, tmp_path):
    table(
        tmp_path / "h.db",
        [(tag, START_S + 20 * at, 150.5, "Good") for tag in small.plant.tags[:3] for at in range(700)],
    )
    samples, _ = fetched(SqlHistorian(f"sqlite:///{tmp_path}/h.db", f"{QUERY} LIMIT 500"), small.plant)
    assert [len(series.time_ns) for series in samples.values()] == [700] * 3


def recipe(name):
    manual = (ROOT / "docs/data-sources.md").read_text(encoding="utf-8")
    return re.search(rf"\*\*{name}\*\*.*?```sql\n(.*?)```", manual, re.DOTALL)[1]


@pytest.mark.parametrize("tables", ["{partition}", "sqlt_data_1_{year}_{month}"])
@pytest.mark.parametrize("cut", ["2025-09-30T22:00Z", "2025-10-01T00:00Z", "2025-10-01T07:00Z"])
def test_ignitions_recipe_reads_every_row_wherever_its_tables_are_cut(small, tmp_path, tables, cut):
    times = pd.date_range("2025-09-30T20:00Z", periods=26, freq="30min")
    cut_ms = pd.Timestamp(cut).value // 10**6
    values = {"intvalue": (151, None, None), "floatvalue": (None, 150.5, None), "stringvalue": (None, None, "TRACK")}
    rows = pd.DataFrame({"tagid": range(3), **values, "dataintegrity": 192})
    rows = rows.merge(pd.DataFrame({"t_stamp": times.as_unit("ms").astype("int64")}), "cross")
    names = ["sqlt_data_1_2025_09", "sqlt_data_1_2025_10"]
    with closing(sqlite3.connect(tmp_path / "h.db")) as connection:
        pd.DataFrame({"id": range(3), "tagpath": [*TAGS, "FOCUS"]}).to_sql("sqlth_te", connection)
        periods = {"pname": names, "start_time": [0, cut_ms], "end_time": [cut_ms, 2 * cut_ms]}
        pd.DataFrame(periods).to_sql("sqlth_partitions", connection)
        for name, (_, some) in zip(names, rows.groupby(rows.t_stamp >= cut_ms), strict=True):
            some.to_sql(name, connection)
    wanted = small.plant.wanted()
    wanted = replace(wanted, tags=(*TAGS, "FOCUS"), settings=replace(wanted.settings, state_tags=frozenset(["FOCUS"])))
    historian = SqlHistorian(f"sqlite:///{tmp_path}/h.db", recipe("Ignition").replace("{partition}", tables))
    samples = in_windows(historian, wanted, times[0].value, times[-1].value + 1_000_000_000)
    assert [(len(one.value), one.flag.any()) for one in samples.values()] == [(26, False)] * 3
    assert [samples[tag].value[0] for tag in TAGS] == [151, 150.5]


def in_windows(historian, wanted, start_ns, end_ns):
    with historian.session(wanted) as session:
        return merge(some for one in source.windows(session, "sql", start_ns, end_ns) for some in one.samples)


def test_proficys_recipe_has_its_stamps_and_loses_no_edge_of_a_window(small, tmp_path):
    def as_proficy(connection, cursor, statement, parameters, context, many):
        """By its manual, the start is left out whatever the operator."""
        stamps = re.fullmatch(
            r"(?s).*tagname LIKE.*> {ts ''([\d: -]{19})''}.*<= {ts ''([\d: -]{19})''} '\)\s*", statement
        )
        return "SELECT * FROM history WHERE time > ? AND time <= ?", stamps.groups()

    times = pd.date_range("2025-09-01T20:30", periods=20, freq="30min")
    table(tmp_path / "h.db", [("NW01_TA", str(one), 150.5, "Good") for one in times])
    start_ns = pd.Timestamp("2025-09-01T20:00", tz=small.plant.zone).value
    sqlalchemy.event.listen(sqlalchemy.Engine, "before_cursor_execute", as_proficy, retval=True)
    try:
        historian = SqlHistorian(f"sqlite:///{tmp_path}/h.db", recipe("GE Proficy"))
        samples = in_windows(historian, small.plant.wanted(), start_ns, start_ns + 36_000 * 10**9)
    finally:
        sqlalchemy.event.remove(sqlalchemy.Engine, "before_cursor_execute", as_proficy)
    assert len(samples["NW01_TA"].value) == 20


def test_sql_server_has_its_driver(small):
    historian = SqlHistorian(f"mssql+pymssql://reader@127.0.0.1:{free_port()}/Runtime", QUERY, "hunter2")
    with pytest.raises(IngestError, match=r"the database says.*(?i:unable to connect)") as refusal:
        fetched(historian, small.plant)
    assert refusal.type is IngestError


def test_an_initial_row_is_no_sample_and_the_mixed_autumn_hour_is_left_out(small, tmp_path):
    stamps = [f"2025-10-26 0{hour}:{minute:02}:00" for hour in (2, 3) for minute in range(0, 60, 7)]
    rows = [("NW01_TA", "2025-10-26 03:00:01", 99.5, 133, 192), *(("NW01_TA", one, 150.5, 0, 192) for one in stamps)]
    table(tmp_path / "h.db", rows, columns="tag, time, value, Quality, OPCQuality")
    query = "SELECT * FROM history WHERE time >= '{start_local}' AND time < '{end_local}' ORDER BY time"
    start = datetime(2025, 10, 26, tzinfo=UTC)
    samples, report = fetched(SqlHistorian(f"sqlite:///{tmp_path}/h.db", query), small.plant, start)
    assert (samples["NW01_TA"].value.tolist(), report.dropped["repeated_hour"]) == ([150.5] * 9, 9)


def test_a_historian_that_stands_still_is_not_ready_and_what_it_gives_in_vain_is_counted(small, tmp_path, monkeypatch):
    table(tmp_path / "h.db", [(tag, START_S, 150.5, "Good") for tag in ("OTHER", *small.plant.tags)])
    state = look(small.plant, tmp_path, "sql")
    assert (state.ready, state.dropped["unknown_tag"], "late rows" in state.detail) == (True, 1, True)
    monkeypatch.setattr(source, "STANDSTILL_S", 0)
    assert "with no row after" in look(small.plant, tmp_path, "sql").detail


def test_one_bad_point_of_pi_stops_no_other_and_a_broken_answer_counts_for_nothing(small, monkeypatch):
    more = {}

    def answer(points, path, query, usual=stand_in._answer):
        status, body = usual(points, path, query)
        for stream in body.get("Items", ()) if "recorded" in path else ():
            stream["Errors"] = ["No access"] * (stream["Name"] == "NW01_TB")
            stream["Items"] = [item | {"Substituted": True} for item in stream["Items"]]
        return status, body | (more if "recorded" in path else {})

    monkeypatch.setattr(stand_in, "_answer", answer)
    monkeypatch.setattr(stand_in, "LIMITED_EVERY", 10**6)
    with stand_in.pi_server({tag: {START + timedelta(minutes=1): 150.5} for tag in small.plant.tags[:3]}) as server:
        samples, report = fetched(historian := PiHistorian(server.url, token="hunter2-token"), small.plant)
        assert (samples["NW01_TA"].flag.tolist(), "NW01_TB (['No access'])" in report.notes[0]) == ([0], True)
        more["WebException"] = {"StatusCode": 500}
        with pytest.raises(IngestError, match="broke off"):
            fetched(historian, small.plant)
        with pytest.raises(LoginRefusedError):
            fetched(PiHistorian(server.url, token="wrong"), small.plant)


@contextmanager
def refusing_pi(_):
    with stand_in.pi_server({}) as server:
        yield historian_feed(PiHistorian(server.url, username="reader", password="wrong"))
    assert server.requests == 1


@contextmanager
def refusing_sql(_):
    with postgres() as server:
        yield historian_feed(SqlHistorian(server.url, QUERY, "wrong"))


@contextmanager
def refusing_opc_ua(folder):
    (ours, key), theirs = keys = certificate(folder, "client"), certificate(folder, "localhost")
    with (server := OpcPlant(free_port(), ["NW02_TA"], keys)).up(START):
        yield opcua_feed(OpcServer(server.url, None, "plant", "wrong", ours, key, theirs[0]))


@pytest.mark.parametrize("refusing", [refusing_pi, refusing_sql, refusing_opc_ua])
def test_a_refused_login_is_not_tried_again_at_once(small, tmp_path, refusing):
    class Stop(Event):
        def wait(self, timeout=None):
            waits.append(timeout)
            self.set()

    waits = []
    with refusing(tmp_path) as feed:
        (started := feed(SampleStore(tmp_path / "samples"), small.plant.wanted())).run(Stop())
    assert (waits, "next try is in 15 minutes" in started.state.detail) == ([900], True)
