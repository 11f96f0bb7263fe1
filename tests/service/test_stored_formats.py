"""What each format version wrote, of a few simulated nights. These files must open for ever: never write them anew."""

import json
import time
from datetime import date
from pathlib import Path
from threading import Event

import pandas as pd
import pytest

from service.plant.loading import load_plant
from service.running.installation import Installation
from service.storage.inspections import NewInspection
from tests.support.sites import client_of

STORED = Path(__file__).with_name("format-1")


def test_a_data_folder_opens_whole(cli, tmp_path):
    cli("restore", STORED / "backup.zip", "--data", tmp_path / "data")
    cli("export", "--data", tmp_path / "data", tmp_path / "all.parquet")
    assert len(pd.read_parquet(tmp_path / "all.parquet")) == 3 * 720 * 47
    site = Installation(load_plant(STORED / "plant.toml"), tmp_path / "data")
    for _ in ("as stored", "after the job has looked at it"):
        night, found = site.folder.nights.diagnosis()
        worst = found.ranking[0]
        assert (night, worst.loop, worst.span, worst.verdict) == (date(2025, 9, 3), "NE02", "B-C", "vacuum_loss")
        assert site.folder.nights.measurement(night).usable
        assert site.folder.nights.result(night).loops[0].status == "ok"
        assert [alert.kind for alert in site.folder.alerts.alerts()] == ["summary", "new_fault"]
        assert [seen.note for seen in site.folder.inspections.inspections()] == ["Glass at 140 °C"]
        site.job.run(Event())


@pytest.mark.parametrize("expired", [False, True])
def test_its_nights_are_worked_out_again_or_still_count(cli, tmp_path, expired):
    cli("restore", STORED / "backup.zip", "--data", tmp_path / "data")
    site = Installation(load_plant(STORED / "plant.toml"), tmp_path / "data")
    if expired:
        site.folder.samples.expire(time.time_ns())
    site.job.run(Event())
    night, found = site.folder.nights.diagnosis()
    assert (site.job.nights_measured, bool(site.folder.nights.result(night).hours_used)) == (
        3 * (not expired),
        not expired,
    )
    assert (found.usable_nights, found.ranking[0].verdict, found.state.failed_receivers > 0) == (3, "vacuum_loss", True)


def test_a_folder_of_format_2_opens_whole(cli, tmp_path):
    stored = STORED.with_name("format-2")
    cli("restore", stored / "backup.zip", "--data", tmp_path / "data")
    site = Installation(load_plant(stored / "plant.toml"), tmp_path / "data")
    for _ in ("as stored", "after the job has looked at it"):
        night, found = site.folder.nights.diagnosis()
        assert (found.ranking[0].loop, found.ranking[0].span, found.state.failed_receivers > 0) == ("NE02", "B-C", True)
        assert site.folder.nights.measurement(night).carried.all()
        assert site.folder.nights.result(night).loops[0].carried
        with client_of(site) as client:
            (item,), (survey,) = (client.get(f"/api/v1/{name}").json()[name] for name in ("work", "surveys"))
            records = client.get("/api/v1/inspections").json()["inspections"]
        assert (item["state"], item["work_order"], survey["agreement"]["both"]) == ("scheduled", "WO-7", 1)
        assert [(len(seen["tubes"]), bool(seen["withdrawn_at"])) for seen in records] == [(1, False), (0, True)]
        assert [loss.key for loss in site.folder.samples.losses.all()] == ["pinned"]
        site.job.run(Event())


@pytest.mark.parametrize("expired", [False, True])
def test_a_folder_of_format_3_opens_whole(cli, tmp_path, expired):
    stored = STORED.with_name("format-3")
    cli("restore", stored / "backup.zip", "--data", tmp_path / "data")
    site = Installation(load_plant(stored / "plant.toml"), tmp_path / "data")
    if expired:
        site.folder.samples.expire(time.time_ns())
    for _ in ("as stored", "after the job has looked at it"):
        night, found = site.folder.nights.diagnosis()
        assert (found.ranking[0].loop, found.ranking[0].kind) == ("NW04", "hydrogen")
        assert (found.hydrogen.spans_with_hydrogen, bool(site.folder.nights.measurement(night).hot)) == (1, True)
        assert ("filled", ("NW02_TB",)) in [(one.check, one.tags) for one in site.folder.nights.left_out()]
        assert [(seen.finding, seen.receivers) for seen in site.folder.inspections.inspections()] == [
            ("argon_filled", 2)
        ]
        site.job.run(Event())


def test_the_routes_answer_for_its_records_as_its_release_did(cli, tmp_path):
    """format-1-answers.json is what commit 5c8f173 answered for this backup."""
    cli("restore", STORED / "backup.zip", "--data", tmp_path / "data")
    site = Installation(load_plant(STORED / "plant.toml"), tmp_path / "data")
    site.job.run(Event())
    with client_of(site) as client:
        for name, then in json.loads(STORED.with_name("format-1-answers.json").read_text(encoding="utf-8")).items():
            now = client.get(f"/api/v1/{name}").json()
            assert (now["total"], now.get("tally")) == (then["total"], then.get("tally"))
            assert [{key: row[key] for key in then[name][0]} for row in now[name]] == then[name]
        (item,) = client.get("/api/v1/work").json()["work"]
    assert (item["loop"], item["state"]) == ("NE02", "inspected")


def test_a_saved_calibration_opens(cli):
    point = ("--temperature-c", 301.9, "--heat-loss-w", 1024)
    printed = cli("lab", "overprediction", *point, "--calibration", STORED / "calibration.json", "--json")
    assert json.loads(printed.out)["overprediction_k"] == pytest.approx(15.3, abs=0.6)


@pytest.mark.parametrize("expired", [False, True])
def test_a_folder_of_format_4_opens_whole_with_its_own_plant_file(cli, tmp_path, expired):
    cli("restore", STORED.with_name("format-4") / "backup.zip", "--data", tmp_path)
    site = Installation(load_plant(tmp_path / "plant.toml"), tmp_path)
    if expired:
        site.folder.samples.expire(time.time_ns())
    assert site.folder.nights.diagnosis()[1].by_day.lasting_dirt_loss > 0
    for _ in ("as stored", "after the job has looked at it"):
        work, by_day = site.records.work_list(), site.folder.nights.diagnosis()[1].by_day
        assert [(one.loop, one.collector) for one in by_day.collectors] == [("NW05", 2)]
        assert 0.9 in [seen.cleanliness for seen in site.folder.inspections.inspections()]
        assert [(one.loop, one.functional_location, one.tubes_to_order) for one in work.of_receivers] == [
            ("NW02", "SF-02", 1)
        ]
        assert ("NW05", "WO-8") in [(one.loop, one.work_order) for one in work.items]
        assert (len(site.folder.nights.days()), [one.name for one in site.folder.tokens.tokens()]) == (3, ["revoked"])
        assert {one.kind for one in site.folder.history.changes()} >= {"import", "record", "token", "work_item"}
        keyed = [alert for alert in site.folder.alerts.alerts() if alert.reasons]
        assert {"new_fault", "collector_fault", "summary"} <= {alert.kind for alert in keyed}
        assert all(alert.local_title and alert.local_body for alert in keyed)
        site.job.run(Event())


@pytest.mark.parametrize("expired", [False, True])
def test_a_folder_of_format_5_opens_whole_with_its_imports_and_its_account(cli, tmp_path, expired):
    cli("restore", STORED.with_name("format-5") / "backup.zip", "--data", tmp_path)
    site = Installation(load_plant(tmp_path / "plant.toml"), tmp_path)
    samples, nights = site.folder.samples, site.folder.nights
    if expired:
        samples.expire(time.time_ns())
    for _ in ("as stored", "after the job has looked at it"):
        items = {(one.loop, one.subject or one.span): one.work_order for one in site.records.work_list().items}
        assert items == {("NW01", "drive 1"): "WO-9", ("NW02", "B-C"): None}
        assert [(one.id, one.changed, bool(one.taken_back_at)) for one in samples.imports()] == [
            (3, 1, True),
            (2, 1, False),
            (1, 0, False),
        ]
        assert nights.account().months[0].delivered_mwh == pytest.approx(347, abs=2)
        assert (len(nights.nights()), nights.self_test().result.nights) == (12, 11)
        assert [seen.finding for seen in site.folder.inspections.inspections()] == ["washed"]
        site.job.run(Event())
    if not expired:
        time_ns = pd.Timestamp("2025-11-12T03:43Z").value
        assert samples.read(time_ns, time_ns + 1)["NW01_TA"].value.tolist() == [123.5]
        samples.take_back(2, "us")
        assert samples.read(time_ns, time_ns + 1)["NW01_TA"].value.tolist() not in ([123.5], [99.5], [])


def test_an_item_that_an_earlier_release_closed_stays_closed(cli, tmp_path):
    """There, a repair closed its whole span, whichever tubes it named."""
    stored = STORED.with_name("format-2")
    cli("restore", stored / "backup.zip", "--data", tmp_path)
    site = Installation(plant := load_plant(stored / "plant.toml"), tmp_path)
    site.folder.inspections.record(
        plant, NewInspection(loop="NE02", span="B-C", finding="receivers_replaced", receivers=1), "us"
    )
    assert site.records.work_list().items[0].to_repair
    with site.folder.database.writing() as connection:
        connection.execute("UPDATE inspections SET closes_span = 1")
    assert not Installation(plant, tmp_path).records.work_list().items[0].to_repair
