"""The diagnosis's saved state spares work, and changes no result."""

import pickle
import shutil
import zlib
from pathlib import Path
from threading import Event

import pytest

from service.running.installation import Installation
from service.storage.inspections import NewInspection
from tests.support.sites import GO, client_of, plant_with

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("spoil", "replayed"), [(None, 1), ("lost", 10), ("damaged", 10)])
def test_after_a_restart_only_the_nights_after_a_record_are_worked_out(small, data, spoil, replayed):
    for file in (data / "cache").glob("*.state") if spoil == "damaged" else ():
        file.write_bytes(file.read_bytes()[:-99])
    if spoil == "lost":
        shutil.rmtree(data / "cache")
    site = Installation(small.plant, data)
    repair = NewInspection(loop="NE02", finding="receivers_replaced", span="B-C", date="2025-09-09")
    site.folder.inspections.withdraw(small.plant, site.folder.inspections.record(small.plant, repair, "us"), "us")
    site.job.run(GO)
    assert site.job.diagnosing.nights_added == replayed
    assert site.folder.nights.diagnosis()[1].ranking == small.analysis.ranking


def test_a_new_price_replays_nothing_and_an_alert_keeps_its_figures(small, data, tmp_path):
    before, site = (
        Installation(small.plant, data).folder,
        Installation(plant_with(small, tmp_path, ("mwh = 100", "mwh = 270")), data),
    )
    alerts, old = before.alerts.alerts(), before.nights.diagnosis()[1].ranking[0].cost
    site.job.run(GO)
    assert (site.job.diagnosing.nights_added, site.job.nights_measured, site.folder.alerts.alerts()) == (0, 0, alerts)
    assert site.folder.nights.diagnosis()[1].ranking[0].cost.money_per_year == pytest.approx(
        2.7 * old.money_per_year, abs=3
    )


def test_while_it_catches_up_it_says_so_and_gives_no_advice_that_it_will_take_back(small, data):
    site, stop = Installation(small.plant, data), Event()
    with client_of(site) as client:
        before = client.get("/api/v1/ranking").json()
        seen = {"loop": "SW01", "finding": "sensors_calibrated", "date": "2025-09-03"}
        client.post("/api/v1/inspections", json=seen).raise_for_status()
        stop.set()
        site.job.run(stop)
        assert client.get("/api/v1/ranking").json() == before | {"catching_up": {"nights_done": 3, "nights": 10}}
        assert "3 of 10 are done" in client.get("/").text
        site.job.run(GO)
        assert client.get("/api/v1/ranking").json()["catching_up"] is None


def test_a_planted_file_in_the_cache_runs_nothing(small, data, tmp_path):
    class Planted:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    planted = pickle.dumps(Planted())
    for path in data.glob("cache/*.state"):
        path.write_bytes(planted + zlib.crc32(planted).to_bytes(4))
    site = Installation(small.plant, data)
    seen = NewInspection(loop="SW01", finding="nothing_found", date="2025-09-09")
    site.folder.inspections.record(small.plant, seen, "us")
    site.job.run(GO)
    assert ((tmp_path / "ran").exists(), site.job.diagnosing.nights_added) == (False, 10)
