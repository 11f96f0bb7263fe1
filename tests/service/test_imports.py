"""The store knows where each sample came from: corrections, copies, a changed zone, and imports taken back."""

import io
import json
import shutil
import sqlite3
import zipfile
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from threading import Event

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ingest.files.report import FileReport
from ingest.messages.decoding import Reading
from ingest.store.store import SampleStore
from ingest.stream import folder as watching
from ingest.stream.historian.source import HistorianWindow
from ingest.stream.historian.sql import SqlHistorian
from ingest.stream.intake import Intake
from ingest.stream.source import SourceState
from service.pipeline.progress import SILENT
from service.plant.loading import load_plant
from service.running.installation import Installation, folder_feed, historian_feed
from service.storage.folder import DataFolder
from service.storage.importing import follow_stamp_settings, import_files
from tests.support.processes import killed, stored
from tests.support.sites import GO, client_of, plant_with

START = (datetime.now(UTC) - timedelta(days=2)).replace(hour=20, minute=0, second=0, microsecond=0)
START_S = int(START.timestamp())
QUERY = "SELECT * FROM history WHERE time >= :start_s AND time < :end_s"
TAG, NAMES = "NW01_TA", count()


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(watching, "QUIET_S", 0)
    monkeypatch.setattr(watching, "UNFINISHED_QUIET_S", 0)


def export(path, values, tag=TAG, step_s=60):
    """`values` are by their steps from the start."""
    path.parent.mkdir(exist_ok=True)
    path.write_text("tag,time,value\n" + "".join(f"{tag},{START_S + step_s * at},{v}\n" for at, v in values.items()))
    return path


def values_in(data, tag=TAG, step_s=60):
    return {
        round((time - START_S) / step_s): value
        for name, time, value in stored(data)
        if name == tag and not np.isnan(value)
    }


def watch(plant, root):
    (source := folder_feed(root / "in")(SampleStore(root / "data/samples"), plant.wanted())).look(Event())
    return source.state


def history(root, rows, columns="tag, time, value"):
    with closing(sqlite3.connect(root / "h.db")) as connection, connection:
        connection.execute("DROP TABLE IF EXISTS history")
        connection.execute(f"CREATE TABLE history ({columns})")
        connection.executemany(f"INSERT INTO history VALUES (?{', ?' * columns.count(',')})", rows)
    return f"sqlite:///{root}/h.db"


def poll(plant, root):
    historian = SqlHistorian(f"sqlite:///{root}/h.db", QUERY)
    (source := historian_feed(historian)(SampleStore(root / "data/samples"), plant.wanted()))._resume()
    with historian.session(plant.wanted()) as session:
        source._poll(session, Event())
    return source.state


@pytest.fixture
def run(cli, small, tmp_path):
    return lambda *arguments, **more: cli(
        "import", *arguments, "--plant", small.path, "--data", tmp_path / "data", **more
    )


NIGHT = dict.fromkeys(range(700), 150.5)


@dataclass
class Said:
    """One import, as the model of the store has it. `gone` are the hours that it takes away."""

    number: int
    source: str
    values: dict
    gone: set = field(default_factory=set)
    clears: bool = False
    text: str = ""


class Model:
    """The imports in order. It shares no code with the store."""

    def __init__(self):
        self.said, self.shift = [], 0

    def hours(self, one):
        return {hour - self.shift * one.source.startswith("upload"): value for hour, value in one.values.items()}

    def given_by(self, source=None):
        return {hour for one in self.said if source in (None, one.source) for hour in self.hours(one)}

    def state(self, source=None):
        stacks = {}
        for one in (one for one in self.said if source in (None, one.source)):
            for hour in one.gone:
                stacks[hour] = [old for old in stacks.get(hour, []) if not one.clears and old[0] != one.source]
            for hour, value in self.hours(one).items():
                stacks.setdefault(hour, []).append((one.source, value))
        return {hour: stack[-1][1] for hour, stack in stacks.items() if stack}


def between(values):
    return set(range(min(values), max(values) + 1))


VALUES = st.dictionaries(st.integers(0, 5), st.sampled_from([150.5, 151.5, 152.5]), min_size=1)
KINDS = ["file", "file", "replace", "upload", "watch", "watch", "copy", "sql", "stream", "zone", "back", "back"]
STEPS = st.tuples(st.sampled_from(KINDS), VALUES, st.integers(0, 20), st.none() | st.integers(0, 12))


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(steps=st.lists(STEPS, min_size=4, max_size=10))
def test_the_store_is_its_imports_in_order_whatever_is_taken_back_or_killed(small, tmp_path, monkeypatch, steps):
    def one_window(session, name, start_ns, end_ns):
        yield HistorianWindow(end_ns, report := FileReport(name), session.fetch(start_ns, end_ns, report))

    monkeypatch.setattr("ingest.stream.historian.source.windows", one_window)
    ((root := tmp_path / str(next(NAMES))) / "in").mkdir(parents=True)
    plants = [plant_with(small, root, ("[input]", f'[input]\ntimezone = "{zone}"')) for zone in ("UTC", "+01:00")]
    import_files(
        [export(root / "rest.csv", dict.fromkeys(range(60), 99.5), "NW02_TA")], plants[0], root / "data", False, SILENT
    )
    model, folder = Model(), DataFolder(root / "data")

    def as_file(path, values, local=False):
        """A last row of another tag makes each file's content its own."""
        stamps = {h: f"{START + timedelta(hours=h):%F %T}" if local else START_S + 3600 * h for h in values}
        rows = [f"{TAG},{stamps[hour]},{value}" for hour, value in sorted(values.items())]
        path.write_text("\n".join(["tag,time,value", *rows, f"NW01_TB,{stamps[min(values)]},{next(NAMES)}.5", ""]))
        return path

    def stream(values):
        intake = Intake(folder.samples, plants[0].wanted(), SourceState("kafka"))
        intake.buffer.add(Reading(TAG, START_S + 3600 * hour, value, 0) for hour, value in values.items())
        intake.flush()

    for kind, values, choice, kill in steps:
        plant, said = plants[model.shift], Said(0, kind, values)
        if kind in ("file", "replace", "upload", "watch"):
            path = root / ("in" if kind == "watch" else "") / f"{kind}{choice % 2}.csv"
            said.text, said.clears = as_file(path, values, kind == "upload").read_text(), kind == "replace"
            said.source = f"upload{next(NAMES)}" if kind == "upload" else path.name
            given = model.given_by(None if said.clears else said.source)
            said.gone = between(values) & given
            how = (plant, root / "data", said.clears, SILENT, "us", "upload" if kind == "upload" else "file")
            act = (lambda: watch(plant, root)) if kind == "watch" else (lambda: import_files([path], *how))  # noqa: B023
        elif kind == "copy":
            last = {one.source: one for one in model.said if one.text and not one.source.startswith("upload")}
            if not last or any(one.clears for one in model.said):
                continue
            (root / "in" / f"copy{next(NAMES)}.csv").write_text(list(last.values())[choice % len(last)].text)
            said, act = None, lambda: watch(plant, root)  # noqa: B023
        elif kind in ("sql", "stream"):
            history(root, [(TAG, START_S + 3600 * hour, value) for hour, value in values.items()])
            own = model.state(kind)
            said.values = {hour: value for hour, value in values.items() if own.get(hour) != value}
            given = between(values) & own.keys() if kind == "sql" else set()
            said.gone = given - values.keys()
            act = (lambda: poll(plant, root)) if kind == "sql" else (lambda: stream(values))  # noqa: B023
        elif kind == "zone":
            model.shift = 1 - model.shift
            said, act = None, lambda: follow_stamp_settings(folder, plants[model.shift])
        elif model.said:
            number = model.said[choice % len(model.said)].number
            model.said, said = [one for one in model.said if one.number != number], None

            def act(number=number):
                if not next(one for one in folder.samples.imports() if one.id == number).taken_back_at:
                    folder.samples.take_back(number, "us")
        else:
            continue
        with killed(root / "data", kill) if kill is not None else nullcontext():
            act()
        if kill is not None:
            folder.samples.read(0, 1)
            done = said and said.clears and len(folder.samples.imports()) > max([1, *(s.number for s in model.said)])
            if (
                not done
                or folder.samples.imports()[0].taken_back_at
                or values.items() - values_in(root / "data", step_s=3600).items()
            ):
                act()
        if said and (said.values or said.gone):
            names = {"sql": ("sql",), "stream": ("kafka",)}.get(kind)
            said.number = next(one.id for one in folder.samples.imports() if names in (None, one.names))
            model.said.append(said)
        assert values_in(root / "data", step_s=3600) == model.state()
    assert len(values_in(root / "data", "NW02_TA")) == 60


def test_a_watched_file_of_two_rows_that_is_saved_again_changes_two_values(small, tmp_path):
    export(tmp_path / "in/night.csv", NIGHT)
    watch(small.plant, tmp_path)
    for value in (151.5, 152.5):
        export(tmp_path / "in/corrections.csv", {0: value, 660: value})
        assert watch(small.plant, tmp_path).corrected == 2
        assert values_in(tmp_path / "data") == NIGHT | {0: value, 660: value}
    shutil.copy(tmp_path / "in/night.csv", tmp_path / "in/night - Copy.csv")
    assert (watch(small.plant, tmp_path).corrected, values_in(tmp_path / "data")[660]) == (0, 152.5)


def test_a_file_that_grows_is_stored_once_and_each_version_can_be_taken_back(small, tmp_path):
    for rows in (10, 20, 30):
        export(tmp_path / "in/today.csv", dict.fromkeys(range(rows), 150.5))
        watch(small.plant, tmp_path)
    assert not list(tmp_path.glob("data/samples/*/*.superseded"))
    for number, left in ((1, 30), (3, 20), (2, 0)):
        SampleStore(tmp_path / "data/samples").take_back(number, "us")
        assert len(values_in(tmp_path / "data")) == left


def test_two_files_of_one_tag_each_with_the_same_rows_are_no_copies(run, tmp_path):
    for tag in (TAG, "NW01_TB"):
        (tmp_path / f"{tag}.csv").write_text(f"time,value\n{START_S},150.5\n{START_S + 60},150.5\n")
        run(tmp_path / f"{tag}.csv")
    assert len(stored(tmp_path / "data")) == 4


def test_an_import_takes_corrections_says_how_many_and_can_be_taken_back(run, cli, small, tmp_path):
    data, corrections = tmp_path / "data", export(tmp_path / "corrections.csv", {0: 151.5, 660: 149.5})
    night = export(tmp_path / "night.csv", NIGHT)
    assert "import it after them" in run(night, corrections, status=2).err
    run(night)
    assert "Corrected 2 stored samples. This is import 2," in run(corrections).out
    assert "later corrections stay" in run(night).out
    assert values_in(data) == NIGHT | {0: 151.5, 660: 149.5}
    shifted = export(tmp_path / "shifted.csv", dict.fromkeys(range(100, 600), 140.5))
    assert "change 500 of the 700 stored samples" in run(shifted, status=2).err
    assert "Removed 659 stored samples" in run(export(tmp_path / "two.csv", {0: 1.5, 660: 2.5}), "--replace").out
    listed = json.loads(cli("imports", "list", "--json", "--data", data).out)["imports"]
    assert [(one["added"], one["changed"], one["removed"]) for one in listed] == [(0, 2, 659), (0, 2, 0), (700, 0, 0)]
    assert "Restored: 659" in cli("imports", "take-back", 3, "--data", data).out
    assert "taken back already" in cli("imports", "take-back", 3, "--data", data, status=2).err
    with client_of(Installation(small.plant, data)) as client:
        assert "Taken back by" in client.post("/imports/2/take-back").text
        assert values_in(data) == NIGHT
        assert client.delete("/api/v1/imports/1").json()["taken_back_at"]
        assert (client.delete("/api/v1/imports/9").status_code, stored(data)) == (404, [])
    assert cli("imports", "list", "--data", data).out.count("taken back") == 3


def test_the_results_follow_an_import_that_is_taken_back(small, data):
    site = Installation(small.plant, data)
    before = site.folder.nights.diagnosis()[1].ranking
    wrong = pd.read_parquet(small.files[-1])[["timestamp", "NE03_TC"]]
    wrong.assign(NE03_TC=wrong.NE03_TC - 3).to_parquet(data / "wrong.parquet")
    import_files([data / "wrong.parquet"], small.plant, data, False, SILENT)
    site.job.run(GO)
    assert site.folder.nights.diagnosis()[1].ranking != before
    site.folder.samples.take_back(2, "us")
    site.job.run(GO)
    assert site.folder.nights.diagnosis()[1].ranking == before


def test_a_query_for_one_tag_replaces_that_tag_alone(run, tmp_path):
    run(export(tmp_path / "a.csv", NIGHT), export(tmp_path / "b.csv", NIGHT, "NW01_TB"))
    url = history(tmp_path, [(TAG, START_S + 60 * at, 160.5) for at in range(10, 691, 20)])
    printed = run("--sql", url, "--query", QUERY, "--since", f"{START - timedelta(9):%F}", "--replace")
    assert "Corrected 35 stored samples. Removed 646 stored samples." in printed.out
    outside = {at: 150.5 for at in NIGHT if not 10 <= at <= 690}
    assert values_in(tmp_path / "data") == outside | dict.fromkeys(range(10, 691, 20), 160.5)
    assert values_in(tmp_path / "data", "NW01_TB") == NIGHT


@pytest.mark.parametrize("wide", [False, True])
def test_a_historians_null_and_its_old_correction_are_found(run, small, tmp_path, wide):
    def holds(values):
        if wide:
            rows = [(START_S + 60 * at, value, 140.5) for at, value in values.items()]
            return history(tmp_path, rows, f"time, {TAG}, NW01_TB")
        return history(tmp_path, [(TAG, START_S + 60 * at, value) for at, value in values.items()])

    old = -20 * 1440
    values = dict.fromkeys([*range(old, old + 5), *range(5)], 150.5)
    run("--sql", holds(values), "--query", QUERY, "--since", f"{START - timedelta(30):%F}")
    run(export(tmp_path / "ours.csv", {1: 155.5}))
    holds(values | {old + 1: 159.5, old + 2: None, 3: None})
    assert poll(small.plant, tmp_path).corrected == 3
    left = {at: value for at, value in values.items() if at not in (old + 2, 3)}
    assert values_in(tmp_path / "data") == left | {old + 1: 159.5, 1: 155.5}


def test_a_historian_that_has_purged_its_past_takes_nothing_away(run, small, tmp_path):
    rows = [(TAG, START_S + 60 * at, 150.5) for at in range(50)]
    run("--sql", history(tmp_path, rows), "--query", QUERY, "--since", f"{START - timedelta(1):%F}")
    for left in (rows[::10], []):
        history(tmp_path, left)
        poll(small.plant, tmp_path)
        assert len(stored(tmp_path / "data")) == 50


def test_another_plants_small_file_is_refused_by_itself(run, small, tmp_path):
    (other := tmp_path / "other.csv").write_text(f"time,AMBIENT,L1_IN,L1_OUT\n{START_S + 7},9.5,190.5,180.5\n")
    (weather := tmp_path / "weather.csv").write_text(f"time,AMBIENT,RH_2m,RH_10m\n{START_S},12.5,55.5,50.5\n")
    night = export(tmp_path / "night.csv", NIGHT)
    assert "other.csv: it has no loop temperature" in run(night, other, status=2).err
    run(night, weather)
    run(export(tmp_path / "air.csv", {0: 11.5}, "AMBIENT"))
    assert values_in(tmp_path / "data", "AMBIENT") == {0: 11.5}


def local_export(path, day, hours):
    rows = (f"{day} {hour:02}:{minute:02}:00,{150 + hour}.5" for hour in hours for minute in (0, 30))
    path.write_text("\n".join([f"time,{TAG}", *rows, ""]))
    return path


def test_files_follow_a_corrected_zone_and_lose_no_hour_between_them(small, tmp_path):
    data, wrong = tmp_path / "data", plant_with(small, tmp_path, ("[input]", '[input]\ntimezone = "UTC"'))
    files = [local_export(tmp_path / f"{at}.csv", "2025-09-01", range(3 * at, 3 * at + 3)) for at in range(3)]
    for file, kind in zip(files, ("upload", "upload", "file"), strict=True):
        import_files([file], wrong, data, False, SILENT, kind=kind)
    files[0].unlink()
    before = stored(data)
    Installation(wrong, data).job.run(GO)
    alerts = DataFolder(data).alerts.alerts()
    (site := Installation(plant_with(small, tmp_path), data)).job.run(GO)
    assert stored(data) == [(tag, time - 7200, value) for tag, time, value in before]
    assert (site.folder.samples.losses.all(), site.folder.alerts.alerts(), len(site.folder.samples.imports())) == (
        [],
        alerts,
        3,
    )
    site.folder.samples.expire(START_S * 10**9)
    assert not list(data.glob("samples/_uploads/*"))


def test_a_file_that_cannot_be_read_again_is_named_and_follows_when_it_is_imported_again(small, tmp_path):
    data, wrong = tmp_path / "data", plant_with(small, tmp_path, ("[input]", '[input]\ntimezone = "UTC"'))
    import_files([file := local_export(tmp_path / "a.csv", "2025-09-01", range(5))], wrong, data, False, SILENT)
    before, moved = stored(data), file.rename(tmp_path / "b.csv")
    (site := Installation(plant := plant_with(small, tmp_path), data)).job.run(GO)
    assert [("a.csv" in one.text, one.slight) for one in site.folder.samples.losses.all()] == [(True, True)]
    import_files([moved], plant, data, False, SILENT)
    assert stored(data) == [(tag, time - 7200, value) for tag, time, value in before]


def test_a_date_order_that_one_file_has_settled_holds_for_others(run, small, tmp_path):
    first, second, third = (local_export(tmp_path / f"{at}.csv", f"09/{at:02}/2025", [12]) for at in (1, 2, 13))
    assert "cannot tell whether" in run(first, status=2).err
    run(first, third)
    run(second)
    (tmp_path / "in").mkdir()
    local_export(tmp_path / "in/3.csv", "09/03/2025", [12])
    watch(small.plant, tmp_path)
    days = {f"{datetime.fromtimestamp(time, UTC):%m-%d}" for _, time, _ in stored(tmp_path / "data")}
    assert days == {"09-01", "09-02", "09-03", "09-13"}


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_earlier_format_is_one_import_and_keeps_its_way_back(cli, tmp_path, version):
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{version}") / "backup.zip") as backup:
        backup.extractall(data := tmp_path / "data")

    def content(folder):
        with closing(sqlite3.connect(folder / "troughwatch.sqlite")) as connection:
            tables = (connection.execute("PRAGMA user_version").fetchone(), list(connection.iterdump()))
        return tables, {p.relative_to(folder): p.read_bytes() for p in folder.glob("samples/**/*") if p.is_file()}

    before, rows = content(data), len(pd.read_parquet(data / "samples"))
    (only,) = json.loads(cli("imports", "list", "--json", "--data", data).out)["imports"]
    assert (only["kind"], only["added"]) == ("earlier", rows)
    cli("imports", "take-back", 1, "--data", data)
    assert (stored(data), content(data / f"before-upgrade/format-{version}")) == ([], before)


def test_a_parquet_bomb_is_refused_and_holds_up_no_other_file(run, small, tmp_path):
    (tmp_path / "in").mkdir()
    rows = pa.table({"time": np.full(10**6, START_S), TAG: np.full(10**6, 150.5)})
    with pq.ParquetWriter(bomb := tmp_path / "in/a.parquet", rows.schema) as writer:
        for _ in range(11):
            writer.write_table(rows)
    assert "11,000,000 rows" in run(bomb, status=2).err
    export(tmp_path / "in/b.csv", NIGHT)
    assert watch(small.plant, tmp_path).stored == len(NIGHT)


def test_an_archive_of_too_many_files_and_a_backup_bomb_are_refused(run, cli, tmp_path):
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as archive:
        for number in range(10_001):
            archive.writestr(f"{number}.csv", "")
    assert "more than 10,000 files" in run(tmp_path / "many.zip", status=2).err
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("samples/_format", "4")
        archive.writestr("troughwatch.sqlite", bytes(70 << 20))
    (tmp_path / "bomb.zip").write_bytes(packed.getvalue())
    assert "300 times its size" in cli("restore", tmp_path / "bomb.zip", "--data", tmp_path / "new", status=2).err


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("x = " + "[" * 5000 + "]" * 5000, "nested more than 20 deep"),
        ("x = " + "{a=" * 5000 + "1" + "}" * 5000, "nested more than 20 deep"),
        ("[" + "a." * 5000 + "a]", "nested more than 20 deep"),
        ("".join(f'[[subfields]]\nname = "S{n}x"\nloops = 5000\n' for n in range(60)), "300,016 loops"),
    ],
    ids=["lists", "tables", "keys", "loops"],
)
def test_a_plant_file_beyond_the_limits_is_refused(small, tmp_path, more, message):
    (tmp_path / "plant.toml").write_text(small.path.read_text(encoding="utf-8") + more, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        load_plant(tmp_path / "plant.toml")


def test_a_long_lab_table_and_dates_at_the_calendars_ends_are_refused(small, data):
    with client_of(Installation(small.plant, data)) as client:
        table = {"measured_temperature_c": [300] * 50_001, "heat_loss_w": [900] * 50_001}
        assert "50,000 rows" in client.post("/api/v1/lab/overprediction", json={"table": table}).json()["detail"]
        for day in ("9999-12-31", "0001-01-01"):
            paths = [f"/report?month={day[:7]}", f"/api/v1/days/{day}", f"/api/v1/nights/{day}"]
            paths += [f"{path}?date={day}" for path in ("/", "/days", "/loops/NE02", "/api/v1/ranking")]
            assert {client.get(path).status_code for path in paths} <= {404, 422}
            assert client.get(f"/api/v1/work?changed_since={day}T00:00:00").status_code == 200
