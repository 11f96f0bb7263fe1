"""An installation driven round by round, in the test's own process."""

from contextlib import contextmanager
from threading import Event

import pandas as pd
from fastapi.testclient import TestClient

from ingest.samples import Series
from service.plant.loading import load_plant
from service.running.installation import Host
from service.web.access import Access
from service.web.app import create_app

GO = Event()


def plant_with(small, folder, *changes):
    text = small.path.read_text(encoding="utf-8").replace("settle_s = 4", "settle_s = 0")
    for old, new in changes:
        text = text.replace(old, new)
    (folder / "plant.toml").write_text(text, encoding="utf-8")
    return load_plant(folder / "plant.toml")


def stream(site, *tables):
    for table in tables:
        table = table if isinstance(table, pd.DataFrame) else pd.read_parquet(table)
        time_ns = table.timestamp.dt.as_unit("ns").astype("int64").to_numpy()
        with site.folder.samples.writing() as writer:
            writer.add_live(
                {tag: Series(time_ns, table[tag].to_numpy(), 0 * time_ns.astype("uint8")) for tag in table.columns[1:]},
                "test",
            )
    return site.job.run(GO)


def sent(site):
    return [(alert.kind, alert.loop) for alert, _ in site.folder.alerts.pending()]


def same_as(site, analysis):
    store = site.folder.nights
    return [store.result(night.date) for night in store.published()] == list(analysis.nights) and store.diagnosis()[
        1
    ].ranking == analysis.ranking


def verdicts(site):
    return {row.loop: row.verdict for row in site.folder.nights.diagnosis()[1].ranking if row.verdict != "ok"}


@contextmanager
def client_of(site, access=None):
    with TestClient(
        create_app(Host.of(site, site.folder.path / "plant.toml"), access or Access()), base_url="http://127.0.0.1"
    ) as client:
        yield client
