"""SQL against a real PostgreSQL, PI against a stand-in, and a watched folder."""

import gc
import json
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta
from threading import Event

import pandas as pd
import pytest

from ingest.errors import IngestError
from ingest.store.writer import Writer
from ingest.stream import folder as watching
from ingest.stream.historian import pi, source
from ingest.stream.historian.sql import SqlHistorian
from service.running.installation import Installation, folder_feed, historian_feed
from tests.support.kerberos import kerberos
from tests.support.pi_server import pi_server
from tests.support.postgres import PASSWORD, QUERY, postgres
from tests.support.processes import eventually, serving, stored
from tests.support.sites import plant_with

NOW = datetime.now(UTC).replace(second=0, microsecond=0)
TAGS = ("NW01_TA", "NW01_TB")


def rows(minutes_ago):
    return [(tag, NOW - timedelta(minutes=ago), 150 + ago / 100, "Good") for ago in minutes_ago for tag in TAGS]


def as_stored(*parts):
    return sorted((tag, time.timestamp(), value) for part in parts for tag, time, value, _ in part)


@pytest.fixture
def database(monkeypatch):
    monkeypatch.setenv("TROUGHWATCH_SQL_PASSWORD", PASSWORD)
    with postgres() as server:
        yield server


@pytest.mark.slow
def test_either_side_is_killed_and_every_sample_is_stored_once(database, small, tmp_path):
    data, options = tmp_path / "data", ("--sql", database.url, "--query", QUERY)
    first, second, third, late = rows(range(100, 200)), rows(range(50, 100)), rows(range(1, 50)), rows([1500])
    database.insert(first)
    with serving(small.path, data, *options) as client:
        eventually(lambda: stored(data) == as_stored(first), "the first rows are stored")
        database.insert(second)
        client.process.kill()
    database.crash()
    with serving(small.path, data, *options) as client:
        eventually(lambda: "the database says" in client.get("/readyz").text, "/readyz tells of the outage")
        database.start()
        eventually(lambda: stored(data) == as_stored(first, second), "it catches up")
        database.insert(third + late)
        database.crash()
        database.start()
        eventually(lambda: stored(data) == as_stored(first, second, third, late), "it goes on, and finds the late rows")
        eventually(lambda: client.get("/readyz").is_success, "it is ready again")
    assert "hunter2" not in (tmp_path / "data.log").read_text()


@pytest.mark.filterwarnings("ignore:.*ServerCursor")  # SQLAlchemy drops the cursor of a dead connection unclosed
def test_an_import_goes_on_where_it_stopped(database, small, tmp_path, cli, monkeypatch):
    database.insert([*(good := rows(range(10, 20_000, 50))), ("NW02_TA", NOW, 1.0, "Bad")])
    command = ("import", "--plant", small.path, "--data", tmp_path / "data", "--sql", database.url, "--query", QUERY)
    command += ("--since", (NOW - timedelta(14)).isoformat())
    marks = []

    def crashing(writer, *arguments, mark=Writer.mark):
        marks.append(mark(writer, *arguments))
        if len(marks) == 3:
            database.crash()

    monkeypatch.setattr(Writer, "mark", crashing)
    assert "the database says" in cli(*command, status=2).err
    gc.collect()
    assert 0 < len(stored(tmp_path / "data")) < len(good)
    database.start()
    assert "Going on from" in cli(*command).err
    cli("export", tmp_path / "out.parquet", "--data", tmp_path / "data")
    assert len(pd.read_parquet(tmp_path / "out.parquet")) == len(good)


def test_a_late_value_has_its_night_measured_again(small, tmp_path, monkeypatch):
    """From a wide table without zones, in SQLite."""
    monkeypatch.setattr(source, "POLL_S", 0.2)
    monkeypatch.setattr(source, "SWEEPING_SHARE", 1.0)
    night = pd.read_parquet(small.files[0]).iloc[::3]
    night = night.assign(timestamp=night.timestamp.dt.as_unit("s").astype("int64"))
    query = "SELECT * FROM wide WHERE timestamp >= :start_s AND timestamp < :end_s"
    feed = historian_feed(SqlHistorian(f"sqlite:///{tmp_path}/wide.db", query))
    site = Installation(plant_with(small, tmp_path), tmp_path / "data", [feed])
    with site.folder.samples.writing() as writer:
        writer.mark(site.sources[0]._name, {"newest_ns": int(night.timestamp.max()) * 10**9})

    def hours():
        return sum(site.folder.nights.result(one.date).hours_used or 0 for one in site.folder.nights.nights())

    with closing(sqlite3.connect(tmp_path / "wide.db")) as connection:
        night.iloc[200:].to_sql("wide", connection, index=False)
        with site.running():
            before = eventually(hours, "the night is measured")
            night.iloc[:200].to_sql("wide", connection, index=False, if_exists="append")
            eventually(lambda: hours() > before + 2, "it is measured again")


@pytest.mark.parametrize(
    ("url", "query", "said"),
    [
        ("sqlite://", "SELECT 1", ":start and :end"),
        ("postgresql://a:b@localhost/c", QUERY, "TROUGHWATCH_SQL_PASSWORD"),
        ("no url", QUERY, "takes a URL"),
    ],
)
def test_wrong_options_are_named(url, query, said):
    with pytest.raises(IngestError, match=said):
        SqlHistorian(url, query)


@pytest.mark.parametrize("login", [{"USERNAME": "reader", "PASSWORD": "hunter2-secret"}, {"TOKEN": "hunter2-token"}])
def test_pi_gives_recorded_values_in_pages(small, tmp_path, cli, monkeypatch, login):
    monkeypatch.setattr(pi, "PAUSES_S", (0.01,))
    dense = {NOW - timedelta(seconds=ago): ago / 100 for ago in range(1, 4000)}
    points = {tag: {} for tag in small.plant.tags} | {
        TAGS[0]: dense,
        TAGS[1]: {NOW - timedelta(hours=1): "I/O Timeout"},
    }
    with pi_server(points) as server:
        command = (
            "import",
            "--plant",
            small.path,
            "--data",
            tmp_path / "data",
            "--pi",
            server.url,
            "--since",
            (NOW - timedelta(1)).isoformat(),
        )
        assert "refused the login" in cli(*command, status=2).err
        for name, value in login.items():
            monkeypatch.setenv(f"TROUGHWATCH_PI_{name}", value)
        cli(*command)
    cli("export", tmp_path / "out.parquet", "--data", tmp_path / "data")
    good = pd.read_parquet(tmp_path / "out.parquet")
    assert (set(good.tag), dict(zip(good.timestamp, good.value, strict=True))) == ({TAGS[0]}, dense)


def test_pi_is_read_with_a_kerberos_keytab(small, tmp_path, cli, monkeypatch):
    points = {tag: {} for tag in small.plant.tags} | {TAGS[0]: {NOW - timedelta(hours=1): 150.5}}
    monkeypatch.setattr(pi, "PAUSES_S", (0.01,))
    monkeypatch.setenv("TROUGHWATCH_PI_KERBEROS", "true")
    with kerberos(tmp_path, monkeypatch) as realm, pi_server(points, "Negotiate", realm.admits) as server:
        command = ("import", "--plant", small.path, "--data", tmp_path / "data", "--pi", server.url)
        command += ("--since", (NOW - timedelta(1)).isoformat())
        refusal = cli(*command, status=2).err
        assert ("KRB5_CLIENT_KTNAME" in refusal, "Traceback" in refusal) == (True, False)
        monkeypatch.setenv("KRB5_CLIENT_KTNAME", str(realm.keytab))
        cli(*command)
    assert [value for *_, value in stored(tmp_path / "data")] == [150.5]


def test_a_watched_file_is_left_until_it_is_whole_and_a_bad_one_blocks_no_other(small, tmp_path, monkeypatch):
    monkeypatch.setattr(watching, "QUIET_S", 0)
    (folder := tmp_path / "exports").mkdir()
    site = Installation(small.plant, tmp_path / "data", [folder_feed(folder)])
    (folder / "bad.csv").write_text("nothing of use\n")
    (folder / "a.csv").write_text("timestamp,NW01_TA\n2025-09-01T00:00:00Z,150\n2025-09-01T00:01:00Z,15")
    site.sources[0].look(Event())
    assert (stored(tmp_path / "data"), site.status.troubles()[1:]) == ([], [])
    with (folder / "a.csv").open("a") as file:
        file.write("1\n")
    monkeypatch.setattr(watching, "UNFINISHED_QUIET_S", 0)
    for _ in range(3):
        site.sources[0].look(Event())
    assert [value for *_, value in stored(tmp_path / "data")] == [150, 151]
    assert ["bad.csv" in loss.text for loss in site.folder.samples.losses.all()] == [True]


def test_a_delta_table_is_read_by_its_log(small, tmp_path, cli):
    (log := tmp_path / "table/_delta_log").mkdir(parents=True)
    for name, value in (("old", 1.0), ("new", 150.0)):
        pd.DataFrame({"tag": [TAGS[0]], "timestamp": [NOW], "value": [value]}).to_parquet(
            log.parent / f"{name}.parquet"
        )
    versions = [
        [{"add": {"path": "old.parquet"}}],
        [{"remove": {"path": "old.parquet"}}, {"add": {"path": "new.parquet"}}],
    ]
    for number, actions in enumerate(versions):
        (log / f"{number:020}.json").write_text("\n".join(map(json.dumps, actions)))
    cli("import", log.parent, "--plant", small.path, "--data", tmp_path / "data")
    assert stored(tmp_path / "data") == [(TAGS[0], NOW.timestamp(), 150)]


def test_full_width_digits_are_read(small, tmp_path, cli):
    (tmp_path / "a.csv").write_text(
        "timestamp,NW01_TA\n２０２５-０９-０１T００:００:００Z,１５０．５\n", encoding="utf-8"
    )
    cli("import", tmp_path / "a.csv", "--plant", small.path, "--data", tmp_path / "data")
    assert stored(tmp_path / "data") == [(TAGS[0], 1_756_684_800, 150.5)]
