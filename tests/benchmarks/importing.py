"""`import` of one day and of ten, at 10 s, from wide and from long CSV; of a survey; and from PostgreSQL."""

import os
import sys
from collections import deque
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count, islice
from threading import Event

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.files.sources import sources_in
from ingest.stream import folder as watching
from service.pipeline.surveys import read_survey
from service.plant.loading import load_plant
from service.running.installation import folder_feed
from service.simulator.example import write_plant, write_survey
from service.simulator.field import SimulatedField
from service.simulator.night import Recording, simulate_night
from service.storage.folder import DataFolder
from tests.benchmarks.measuring import RELEASE, medians_s, process, released, say
from tests.support.postgres import PASSWORD, QUERY, postgres
from tests.support.processes import TROUGHWATCH

BARE_FETCH = """
import sys, psycopg
with psycopg.connect(sys.argv[1], password=sys.argv[2]) as connection, connection.cursor("rows") as cursor:
    cursor.execute("SELECT tag, time, value, quality FROM history")
    while cursor.fetchmany(100_000):
        pass
"""


def _write(path, tags, days, long):
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for hour in range(24 * days):
            times = np.datetime64("2025-09-01T00:00:00") + 3600 * hour + np.arange(0, 3600, 10)
            stamps = pa.array(np.datetime_as_string(times, timezone="UTC"))
            values = (200 + random.normal(0, 0.3, (len(times), len(tags))).cumsum(axis=0)).round(2)
            if long:
                row, column = np.indices(values.shape).reshape(2, -1)
                table = {"tag": pa.array(tags).take(column), "timestamp": stamps.take(row), "value": values.ravel()}
            else:
                table = {"timestamp": stamps, **dict(zip(tags, values.T, strict=True))}
            csv.write_csv(pa.table(table), file, csv.WriteOptions(include_header=not hour, quoting_style="none"))


def _read(path, plant):
    deque(read_samples(next(sources_in(path)), plant.tags, plant.input, FileReport("")), 0)


def run(folder):
    plant_path = write_plant(SimulatedField(1), Recording(meters=False, weather=False), folder)
    plant, path = load_plant(plant_path), folder / "export.csv"
    for layout in ("wide", "long"):
        for days in (1, 10):
            _write(path, plant.tags, days, layout == "long")
            data = folder / f"{layout}-{days}"
            time_s, peak_mb = process(*TROUGHWATCH, "import", path, "--plant", plant_path, "--data", data)
            ours_s, floor_s = medians_s(partial(_read, path, plant), partial(csv.read_csv, path), runs=3)
            say(
                f"{layout}, {days} d, {path.stat().st_size >> 20} MB: import {time_s:.1f} s, {peak_mb:.0f} MB; "
                f"reading {ours_s:.2f} s, pyarrow {floor_s:.2f} s, {ours_s / floor_s:.1f} times"
            )


def store(folder):
    """Two days of 760 tags at 10 s into an empty store, and out of it again, beside the last release."""
    plant_path = write_plant(SimulatedField(1), Recording(meters=False, weather=False), folder)
    _write(path := folder / "export.csv", load_plant(plant_path).tags, 2, long=False)
    commands, runs = {"today": TROUGHWATCH, RELEASE: released(folder)}, count()

    def storing(name):
        process(*commands[name], "import", path, "--plant", plant_path, "--data", folder / f"{name}-{next(runs)}")

    def reading(name):
        process(*commands[name], "export", "--data", min(folder.glob(f"{name}-*")), folder / "out.parquet")

    for title, work in (("import", storing), ("export", reading)):
        times_s = medians_s(*(partial(work, name) for name in commands), runs=5)
        say(f"{title}: " + ", ".join(f"{name} {time_s:.2f} s" for name, time_s in zip(commands, times_s, strict=True)))


def workbook(folder):
    """`import` of the same table from CSV and from a workbook: one day of 760 tags at one minute, and ten."""
    plant_path = write_plant(SimulatedField(1), Recording(meters=False, weather=False), folder)
    tags, runs = load_plant(plant_path).tags, count()

    def storing(file):
        process(*TROUGHWATCH, "import", file, "--plant", plant_path, "--data", folder / f"data-{next(runs)}")

    for days in (1, 10):
        values = 200 + np.random.default_rng(0).normal(0, 0.3, (1440 * days, len(tags))).cumsum(axis=0)
        table = pd.DataFrame(values.round(2), pd.date_range("2025-09-01", periods=len(values), freq="min"), tags)
        table.to_csv(text := folder / "export.csv", index_label="timestamp")
        table.to_excel(book := folder / "export.xlsx", index_label="timestamp")
        text_s, book_s = medians_s(partial(storing, text), partial(storing, book), runs=3)
        say(f"{days} d: CSV {text_s:.1f} s, workbook {book_s:.1f} s, {book_s / text_s:.1f} times")


def survey(folder):
    """A survey of 21,888 tubes, against one night of the same field at 10 s; both as CSV."""
    field, night = SimulatedField(1), folder / "night.csv"
    plant, table = load_plant(path := write_plant(field, Recording(), folder)), write_survey(field, 0, folder / "s.csv")
    csv.write_csv(simulate_night(field, 0, Recording(10)).table(), night)
    surveys = DataFolder(folder / "data").surveys
    survey_s, night_s = medians_s(
        lambda: surveys.add(read_survey(sources_in(table), plant, None), "us"), partial(_read, night, plant), runs=5
    )
    say(f"reading, judging and storing the survey {survey_s:.2f} s; reading the night {night_s:.2f} s")
    for command, file in (("survey", table), ("import", night)):
        say(f"{command}: {process(*TROUGHWATCH, command, file, '--plant', path, '--data', folder / command)[0]:.1f} s")


def sql(folder):
    """A month of 760 tags at one minute from a long table, against a process that only fetches those rows."""
    path = write_plant(SimulatedField(1), Recording(meters=False, weather=False), folder)
    since, os.environ["TROUGHWATCH_SQL_PASSWORD"] = datetime.now(UTC).date() - timedelta(31), PASSWORD
    with postgres() as server:
        server.run(
            "INSERT INTO history SELECT tag, time, round(2e4 + 500 * random()) / 100, 'Good' FROM generate_series("
            "%s::timestamptz, %s::timestamptz, '1 min') AS time, unnest(%s::text[]) AS tag ORDER BY time",
            f"{since}T00:00Z",
            f"{since + timedelta(29)}T23:59Z",
            load_plant(path).tags,
        )
        server.run("VACUUM ANALYZE history")
        floor_s = process(sys.executable, "-c", BARE_FETCH, server.url, PASSWORD)[0]
        source = ("--sql", server.url, "--query", QUERY, "--since", since)
        time_s, peak_mb = process(*TROUGHWATCH, "import", *source, "--plant", path, "--data", folder / "data")
    stored = sum(pq.read_metadata(part).num_rows for part in folder.glob("data/samples/day=*/*.parquet"))
    say(
        f"{stored:,} samples: {time_s:.0f} s, {peak_mb:.0f} MB; bare fetch {floor_s:.0f} s; {time_s / floor_s:.1f} "
        f"times"
    )


def watch(folder):
    """One more file in a watched folder, with few and with many already read."""
    plant, watching.QUIET_S = load_plant(write_plant(SimulatedField(1, 2), Recording(), folder)), 0
    (exports := folder / "exports").mkdir()
    source, hours = folder_feed(exports)(DataFolder(folder / "data").samples, plant.wanted()), count()

    def more(files):
        for hour in islice(hours, files):
            (exports / f"{hour}.csv").write_text(f"time,NW01_TA\n{1_750_000_000 + 3600 * hour},150.5\n")
        source.look(Event())

    for files in (20, 480):
        more(files)
        look_s, more_s = medians_s(partial(more, 0), partial(more, 5), runs=3)
        say(
            f"{len(list(exports.iterdir()))} files: one more {200 * (more_s - look_s):.0f} ms; "
            f"a look {1000 * look_s:.0f} ms"
        )
