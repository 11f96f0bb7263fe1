"""The nightly job and its alerts, driven round by round."""

import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import date

import pandas as pd
import pytest

from ingest.errors import IngestError
from service.alerts import delivery
from service.pipeline.notebook import analyze
from service.pipeline.progress import SILENT
from service.records.tubes import Tally, tally_of
from service.running import job as job_module
from service.running.installation import Installation
from service.simulator.example import write_night
from service.simulator.field import Fault, SimulatedField
from service.simulator.night import Recording
from service.storage.database import Database
from service.storage.importing import import_files
from service.storage.inspections import NewInspection
from service.storage.migrations import MIGRATIONS
from service.web.content.morning import news
from tests.support.processes import webhook
from tests.support.sites import GO, plant_with, same_as, sent, stream


def test_streamed_nights_equal_analyze_run_once_and_alert_once(site, small):
    for file in small.files:
        stream(site, file)
        stream(site, file)
    assert same_as(site, small.analysis)
    assert site.job.nights_measured == len(small.files)
    assert sorted(sent(site)) == [("new_fault", "NE02"), ("new_fault", "SE03"), ("sensor_fault", "NW01")]
    body = site.folder.alerts.alerts()[0].body
    assert all(
        part in body for part in ("loop SE03, span C-D", "receivers 19 to 36", " W ", "2025-09-07", "What to do")
    )
    again = Installation(site.plant, site.folder.path)
    again.job.run(GO)
    assert (again.job.nights_measured, len(again.folder.alerts.alerts())) == (0, 3)


def test_imported_nights_send_one_summary_and_the_new_fault_in_full(site, small):
    import_files(small.files, site.plant, site.folder.path, False, SILENT)
    site.job.run(GO)
    (new, _), (summary, _) = site.folder.alerts.pending()
    assert (new.kind, new.loop) == ("new_fault", "SE03")
    assert (summary.title, len(site.folder.alerts.alerts(only_open=True))) == (
        "Import up to 2025-09-10: 9 of 10 nights usable. New or grown faults: 1, old faults: 1, sensor faults: 1",
        3,
    )
    assert same_as(site, small.analysis)


def test_late_data_and_a_changed_plant_file_run_it_again(site, small, tmp_path):
    late = pd.read_parquet(small.files[3])
    stream(site, *small.files[:3], late[:90], *small.files[4:])
    assert site.folder.nights.result(date(2025, 9, 4)).hours_used < 1
    stream(site, late[90:])
    assert same_as(site, small.analysis)
    assert len(sent(site)) == 3
    for change, measured in (
        (("inner_diameter_m = 0.066", "inner_diameter_m = 0.065"), 10),
        (("receiver = 900", "receiver = 10"), 10),
        (("receiver = 900", "receiver = 20"), 0),
    ):
        changed = Installation(plant := plant_with(small, tmp_path, change), site.folder.path)
        changed.job.run(GO)
        assert (changed.job.nights_measured, same_as(changed, analyze(small.files, plant))) == (measured, True)


def test_a_night_waits_for_sunrise_and_a_wrong_stamp_does_not_close_it(small, tmp_path, monkeypatch):
    monkeypatch.setattr(job_module, "PASSED_QUIET_S", 0)
    site, night = (
        Installation(plant_with(small, tmp_path, ("settle_s = 0", "settle_s = 600")), tmp_path / "data"),
        pd.read_parquet(small.files[0]),
    )
    assert stream(site, night[:-500], night[-1:].assign(timestamp=night.timestamp + pd.Timedelta(days=200)))
    assert not site.folder.nights.nights()
    stream(site, night[-500:])
    for hours in (0.1, 0.5, 3):
        stream(site, night[-1:].assign(timestamp=night.timestamp + pd.Timedelta(hours=hours)))
    assert (site.job.nights_measured, site.folder.nights.result(date(2025, 9, 1))) == (1, small.analysis.nights[0])


@pytest.mark.parametrize("morning", ["2025-03-30", "2025-10-26"])
def test_the_clock_changes_during_the_night(site, small, morning):
    night = pd.read_parquet(small.files[0])
    night["timestamp"] += pd.Timestamp(morning) - pd.Timestamp("2025-09-01")
    stream(site, night[:900])
    stream(site, night[900:])
    site.job.run(GO)
    assert ([str(n.date) for n in site.folder.nights.nights()], site.job.nights_measured) == ([morning], 2)
    moved, clean = site.folder.nights.result(date.fromisoformat(morning)), small.analysis.nights[0]
    assert moved.hours_used == pytest.approx(clean.hours_used, abs=0.6)
    assert [loop.mass_flow_kg_s for loop in moved.loops] == pytest.approx(
        [x.mass_flow_kg_s for x in clean.loops], rel=0.005
    )


def test_a_fault_grows_is_inspected_and_is_repaired(site, small, tmp_path):
    field = SimulatedField(small.field.seed, 4)
    field.faults = [replace(fault, repaired=13) if fault.loop == 5 else fault for fault in small.field.faults] + [
        Fault(10, 2, 3, since=10)
    ]
    field.sensor_faults = small.field.sensor_faults
    stream(site, *small.files, *(write_night(field, day, Recording(), tmp_path) for day in range(10, 13)))
    assert sent(site)[3:] == [("fault_grown", "SE03")]
    for loop, finding, span in (
        ("NE02", "vacuum_loss_confirmed", "B-C"),
        ("NE02", "receivers_replaced", "B-C"),
        ("SE03", "nothing_found", None),
    ):
        site.folder.inspections.record(
            site.plant, NewInspection(loop=loop, finding=finding, span=span, date=date(2025, 9, 13)), "planner"
        )
    assert {alert.loop for alert in site.folder.alerts.alerts(only_open=True)} == {"NW01"}
    stream(site, *(write_night(field, day, Recording(), tmp_path) for day in (13, 14)))
    row = next(row for row in site.folder.nights.diagnosis()[1].ranking if row.loop == "NE02")
    assert (row.verdict, "The replacement of 2025-09-13 worked" in row.evidence, len(sent(site))) == ("ok", True, 4)
    assert tally_of(site.plant, site.folder.inspections.inspections()) == Tally(confirmed=1, other_cause=0, not_found=1)


def test_a_carried_night_is_worked_out_again_when_the_night_before_it_arrives(site, small, tmp_path):
    still = write_night(small.field, 1, Recording(), tmp_path, "still")
    stream(site, still)
    assert "no change to time" in site.folder.nights.result(date(2025, 9, 2)).reason
    stream(site, small.files[0])
    night = site.folder.nights.result(date(2025, 9, 2))
    assert (night.usable, night.loops[3].carried, "from earlier nights" in night.note) == (True, True, True)
    assert same_as(site, analyze([still, small.files[0]], site.plant))
    site.job.run(GO)
    assert site.job.nights_measured == 3


def test_old_faults_come_as_one_digest_and_a_new_one_on_its_own(site, small, tmp_path):
    field = SimulatedField(small.field.seed, 4)
    field.faults = [Fault(loop, 1, 9) for loop in (1, 5, 9, 13)] + [Fault(5, 1, 4, since=6)]
    for day in range(12):
        stream(site, write_night(field, day, Recording(), tmp_path, "waves"))
    assert sent(site) == [("summary", None), ("fault_grown", "NE02")]
    assert site.folder.alerts.pending()[0][0].title.startswith("4 old faults were found")
    night, found = site.folder.nights.diagnosis()
    assert [(line.loop, line.text[:11]) for line in news(found, None, night)] == [
        ("NE02", "span B-C, u"),
        (None, "3 old fault"),
    ]


def test_a_week_without_a_usable_night_and_silence_alert_once_each(small, tmp_path):
    site = Installation(
        plant_with(small, tmp_path, ("settle_s = 0", "settle_s = 0\nno_data_hours = 1e-9")), tmp_path / "data"
    )
    night = pd.read_parquet(small.files[2])
    stream(
        site, small.files[1], *(night.assign(timestamp=night.timestamp + pd.Timedelta(days=days)) for days in range(9))
    )
    for _ in range(2):
        site.work(GO)
    kinds = [(alert.kind, alert.night) for alert in site.folder.alerts.alerts() if not alert.loop]
    assert kinds == [("no_data", None), ("no_usable_night", date(2025, 9, 9))]


def test_results_outlive_expired_samples(small, tmp_path):
    plant = plant_with(small, tmp_path, ("settle_s = 0", "retention_days = 30"))
    import_files(small.files, plant, tmp_path / "data", False, SILENT)
    Installation(plant, tmp_path / "data").work(GO)
    site = Installation(
        plant_with(small, tmp_path, ("latitude = 37.23", "latitude = 37.3"), ("receiver = 900", "receiver = 1")),
        tmp_path / "data",
    )
    site.job.run(GO)
    assert not site.folder.samples.days()
    assert [row.loop for row in site.folder.nights.diagnosis()[1].ranking[:2]] == ["NE02", "SE03"]
    assert site.folder.nights.diagnosis()[1].ranking[0].cost.repair_cost < 4100


def test_a_failed_delivery_is_retried_after_a_restart_and_only_where_it_failed(small, site, caplog):
    stream(site, small.files[0])
    expected = len(sent(site))
    with webhook() as up, webhook() as down:
        down.refusing = True
        for _ in range(2):
            targets = delivery.targets_in(f"{up.url} {down.url}")
            for target in targets:
                delivery.AlertSender(site.folder.alerts, targets, "Plant", "http://x/").deliver(target)
            down.refusing = False
    assert (len(up.messages), len(down.messages), len(down.refused), sent(site)) == (expected, expected, 1, [])
    assert up.messages[-1]["message"].endswith("http://x/loops/NW01")
    assert "hunter2" not in caplog.text


def test_the_test_alert(cli, monkeypatch):
    with webhook() as hook:
        monkeypatch.setenv("TROUGHWATCH_ALERT_URLS", hook.url)
        cli("test-alert")
        hook.refusing = True
        printed = cli("test-alert", status=2)
    assert (len(hook.messages), "hunter2" in printed.err) == (1, False)


def exported(cli, data, tmp_path):
    cli("export", "--data", data, tmp_path / "out.parquet")
    return pd.read_parquet(tmp_path / "out.parquet").sort_values(["tag", "timestamp"], ignore_index=True)


def test_import_is_all_or_nothing_and_replace_corrects_a_zone(cli, small, tmp_path):
    data, table = tmp_path / "data", pd.read_parquet(small.files[0])
    table.assign(timestamp=table.timestamp.dt.tz_localize(None)).to_csv(tmp_path / "utc.csv", index=False)
    cli("import", tmp_path / "utc.csv", "--plant", small.path, "--data", data)
    before = {path: path.stat().st_mtime_ns for path in data.glob("samples/day=*/*")}
    (tmp_path / "cut.parquet").write_bytes(small.files[1].read_bytes()[:-100])
    assert (
        "cut short"
        in cli("import", small.files[2], tmp_path / "cut.parquet", "--plant", small.path, "--data", data, status=2).err
    )
    assert {path: path.stat().st_mtime_ns for path in data.glob("samples/day=*/*")} == before
    plant_with(small, tmp_path, ('# timezone = "UTC"', 'timezone = "UTC"'))
    cli("import", tmp_path / "utc.csv", "--plant", tmp_path / "plant.toml", "--data", data, "--replace")
    expected = table.melt("timestamp", var_name="tag")[["tag", "timestamp", "value"]].sort_values(
        ["tag", "timestamp"], ignore_index=True
    )
    pd.testing.assert_frame_equal(exported(cli, data, tmp_path), expected, check_dtype=False)


def test_backup_and_restore_of_a_running_installation(cli, site, small, tmp_path):
    stream(site, *small.files[:4])
    site.folder.inspections.record(
        site.plant, NewInspection(loop="NE02", finding="broken_glass", note="kept"), "planner"
    )
    with site.running():
        cli("backup", "--data", site.folder.path, tmp_path / "backup.zip")
    assert "holds data already" in cli("restore", tmp_path / "backup.zip", "--data", site.folder.path, status=2).err
    cli("restore", tmp_path / "backup.zip", "--data", tmp_path / "restored")
    restored = Installation(site.plant, tmp_path / "restored")
    pd.testing.assert_frame_equal(
        exported(cli, restored.folder.path, tmp_path), exported(cli, site.folder.path, tmp_path)
    )
    assert restored.folder.inspections.inspections()[0].note == "kept"
    stream(restored, *small.files[4:])
    assert (restored.job.nights_measured, same_as(restored, small.analysis)) == (6, True)
    (tmp_path / "cut.zip").write_bytes((tmp_path / "backup.zip").read_bytes()[:-999])
    assert "damaged" in cli("restore", tmp_path / "cut.zip", "--data", tmp_path / "other", status=2).err


def test_the_database_migrates_wholly_or_not_at_all_and_refuses_a_newer_one(tmp_path):
    path = tmp_path / "a.sqlite"
    with Database(path, MIGRATIONS).writing() as connection:
        connection.execute("INSERT INTO marks VALUES ('a', 'b')")
    with pytest.raises(ValueError, match="cannot be opened"):
        Database(path, [*MIGRATIONS, "ALTER TABLE marks ADD more TEXT; NONSENSE"])
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT * FROM marks WHERE name = 'a'").fetchall() == [("a", "b")]
    assert Database(path, [*MIGRATIONS, "ALTER TABLE marks ADD more TEXT"]).rows(
        "SELECT * FROM marks WHERE name = 'a'"
    ) == [{"name": "a", "value": "b", "more": None}]
    with pytest.raises(IngestError, match="Install the newer"):
        Database(path, MIGRATIONS)
