"""Years of changes, damage and a full disk: what troughwatch has not got, it tells."""

import re
import resource
import shutil
import socketserver
import threading
import zipfile
from contextlib import contextmanager
from datetime import date

import numpy as np
import pandas as pd
import pytest

from ingest.samples import Flag, Series
from ingest.stream.kafka.identity import group_of
from service.alerts import troubles as troubles_module
from service.alerts.delivery import AlertSender, targets_in
from service.pipeline.progress import SILENT
from service.running.installation import Installation
from service.simulator.example import write_night
from service.simulator.night import Recording
from service.storage.alerts import NewAlert, add_alert
from service.storage.folder import DataFolder
from service.storage.importing import import_files
from service.storage.inspections import NewInspection
from tests.support.processes import serving
from tests.support.sites import GO, client_of, plant_with, stream, verdicts

pytestmark = pytest.mark.slow
FAULTS = {"NE02": "vacuum_loss", "SE03": "vacuum_loss"}
EXPIRING = ("settle_s = 0", "settle_s = 0\nretention_days = 30")


def reopened(small, data, *changes):
    (site := Installation(plant_with(small, data.parent, *changes), data)).work(GO)
    return site


def told(site):
    return " ".join(trouble.text for trouble in site.status.troubles())


def for_loop(name, *lines):
    return "\n[prices]", "\n".join([f"\n[loops.{name}]", *lines, "[prices]"])


@pytest.mark.parametrize(
    "change",
    [
        for_loop("SW02", "sensors_m = { A = 73.1, B = 223.3, C = 393.8, D = 544.0, X = 580.0, E = 621.2 }"),
        for_loop("SW02", "sensors_m = { A = 73.1, B = 229.0, C = 393.8, D = 544.0, E = 621.2 }"),
        ("inner_diameter_m = 0.066", "inner_diameter_m = 0.064"),
    ],
    ids=["a sensor more", "a position", "the diameter"],
)
def test_a_changed_plant_file_keeps_the_expired_history_and_raises_no_jump(small, data, change):
    before = reopened(small, data, EXPIRING)
    assert not before.folder.samples.days()
    alerts, site = len(before.folder.alerts.alerts()), reopened(small, data, EXPIRING, change)
    found = site.folder.nights.diagnosis()[1]
    assert (found.usable_nights, verdicts(site)) == (9, FAULTS)
    assert "10 nights up to 2025-09-10 cannot be worked out again" in told(site)
    for day in (10, 11, 12):
        stream(site, write_night(small.field, day, Recording(20), data.parent, "waves"))
    faults = site.folder.nights.diagnosis()[1].sensors
    assert [fault.tag for fault in faults if fault.tag != "SW02_TX"] == ["NW01_TC"]
    assert FAULTS.items() <= verdicts(site).items()
    assert not any(alert.is_fault for alert in site.folder.alerts.alerts()[:-alerts])


def test_expired_nights_that_are_imported_again_are_analysed(small, data):
    reopened(small, data, EXPIRING)
    site = reopened(small, data, EXPIRING, ("inner_diameter_m = 0.066", "inner_diameter_m = 0.064"))
    import_files(small.files[:2], site.plant, data, False, SILENT)
    site.work(GO)
    old, new = small.analysis.nights[0], site.folder.nights.result(date(2025, 9, 1))
    assert (site.job.nights_measured, new != old) == (2, True)


def test_a_renamed_loop_keeps_its_records_and_does_not_alert_again(small, data):
    old = reopened(small, data)
    old.folder.inspections.record(old.plant, NewInspection(loop="NE02", finding="broken_glass", span="B-C"), "me")
    alerts, items = len(old.folder.alerts.alerts()), [item.id for item in old.folder.work.items()]
    site = reopened(small, data, ('name = "NE"', 'name = "North"\nformerly = "NE"'))
    assert verdicts(site) == {"North02": "vacuum_loss", "SE03": "vacuum_loss"}
    assert [seen.loop for seen in site.folder.inspections.inspections()] == ["North02"]
    assert (len(site.folder.alerts.alerts()), [item.id for item in site.folder.work.items()]) == (alerts, items)


def test_a_rename_without_formerly_is_pointed_out(small, data):
    assert 'add formerly = "NE02"' in told(reopened(small, data, ('name = "NE"', 'name = "North"')))


def damage(data):
    part = sorted(data.glob("samples/day=*/*.parquet"))[3]
    content = bytearray(part.read_bytes())
    content[len(content) // 3 : len(content) // 3 + 50] = bytes(50)
    part.write_bytes(content)
    return part


def test_a_damaged_part_is_set_aside_and_told_and_new_nights_go_on(site, small):
    stream(site, *small.files[:3])
    part = damage(site.folder.path)
    site = Installation(plant_with(small, site.folder.path.parent, ("0.066", "0.065")), site.folder.path)
    stream(site, small.files[3])
    site._teller.tell(site.status.troubles())
    assert (site.folder.nights.diagnosis()[0], part.exists()) == (date(2025, 9, 4), False)
    assert "A stored file is damaged" in [alert.title for alert in site.folder.alerts.alerts()]
    with client_of(site) as client:
        assert "import that hour again" in client.get("/").text
        assert 'troughwatch_losses_total{kind="damaged_file"} 1.0' in client.get("/metrics").text


def test_a_backup_leaves_out_a_damaged_part_and_says_so(cli, data, tmp_path):
    part = damage(data)
    assert "import that hour again" in " ".join(cli("backup", "--data", data, tmp_path / "b.zip").err.split())
    with zipfile.ZipFile(tmp_path / "b.zip") as packed:
        assert not any(part.name in name for name in packed.namelist())


@contextmanager
def no_room():
    """No file of this process can grow, as on a full disk."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_on_a_full_disk_reading_goes_on_and_names_the_cause(small, data, monkeypatch):
    monkeypatch.setattr(troubles_module, "LEAST_FREE_BYTES", 2 * shutil.disk_usage(data).total)
    with client_of(Installation(small.plant, data)) as client:
        paths = ("/", "/metrics", "/planner", "/loops/NE02", "/data", "/api/v1/ranking")
        with no_room():
            answers = [client.get(path) for path in paths]
            refused = client.post("/api/v1/inspections", json={"loop": "NE02", "finding": "broken_glass"})
    assert [answer.status_code for answer in answers] == [200] * len(paths)
    assert "disk is full" in answers[0].text
    assert 'troughwatch_troubles{kind="disk"} 1.0' in answers[1].text
    assert (refused.status_code, "disk" in refused.text) == (503, True)


def test_an_import_stamped_in_the_future_is_refused(cli, small, tmp_path):
    table = pd.read_parquet(small.files[0])[:50]
    table.assign(timestamp=table.timestamp + pd.DateOffset(years=50)).to_parquet(tmp_path / "a.parquet")
    printed = cli("import", tmp_path / "a.parquet", "--plant", small.path, "--data", tmp_path / "data", status=2)
    assert ("in the future" in printed.err, list(tmp_path.glob("data/samples/day=*"))) == (True, [])


def test_a_new_or_restored_folder_has_its_own_group_and_an_old_one_keeps_the_first(cli, data, tmp_path):
    cli("backup", "--data", data, tmp_path / "b.zip")
    cli("restore", tmp_path / "b.zip", "--data", tmp_path / "restored")
    copied = shutil.copytree(data, tmp_path / "copied")
    groups = [group_of(folder) for folder in (data, tmp_path / "restored", copied, DataFolder(tmp_path / "new").path)]
    assert (len(set(groups)), "troughwatch" in groups, group_of(data)) == (4, False, groups[0])
    shutil.rmtree(data / "consumers")  # as the first release left it
    assert group_of(DataFolder(data).path) == "troughwatch"


def changes_only(file, outage=None, frozen=None):
    """As an OPC UA server reports them, with the source's mark where its link dropped."""
    samples = {}
    for tag, values in pd.read_parquet(file).set_index("timestamp").items():
        time_ns, last, kept = values.index.as_unit("ns").asi8, np.inf, []
        for at, value in enumerate(values.to_numpy()):
            if outage and outage.start == at:
                kept.append((time_ns[at], last := np.inf, Flag.OUTAGE))
            elif (not outage or at not in outage) and abs(value - last) > (0.01 if "FLOW" in tag else 0.099):
                kept.append((time_ns[at], last := value, Flag.GOOD))
        times, numbers, flags = map(np.array, zip(*kept, strict=True))
        if tag != frozen:
            samples[tag] = Series(times, np.where(flags == Flag.GOOD, numbers, np.nan), flags.astype("uint8"))
    return samples


def test_an_outage_at_the_steepest_moment_and_a_frozen_sensor_in_changes_only(site, small):
    for day in (0, 1, 3, 4):
        rise = pd.read_parquet(small.files[day]).NW02_TA.diff()[200:-200]
        outage = range(rise.idxmax() - 3, rise.idxmax() + 9)
        with site.folder.samples.writing() as writer:
            writer.add_live(
                changes_only(small.files[day], outage if day else None, frozen="NW01_TC" if day else None), "test"
            )
        site.job.run(GO)
        flows = [loop.mass_flow_kg_s for loop in site.folder.nights.result(small.analysis.nights[day].date).loops]
        assert flows == pytest.approx([loop.mass_flow_kg_s for loop in small.analysis.nights[day].loops], rel=0.025)
    assert verdicts(site) == {"NE02": "vacuum_loss"}
    assert [(fault.tag, fault.fault) for fault in site.folder.nights.diagnosis()[1].sensors] == [("NW01_TC", "frozen")]


@contextmanager
def mail_server():
    """It refuses the recipient `gone`, and any message with the word poison."""

    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            recipients = []
            self.wfile.write(b"220 here\r\n")
            for line in self.rfile:
                answer, verb = b"250 ok", line[:4].upper()
                if verb == b"RCPT" and b"gone" in line:
                    answer = b"550 no such user"
                elif verb == b"RCPT":
                    recipients.append(re.search(rb"<(\w+)@", line)[1].decode())
                elif verb == b"DATA":
                    self.wfile.write(b"354 go on\r\n")
                    title = re.search(rb"Subject: .*?(\w+)\r", b"".join(iter(self.rfile.readline, b".\r\n")))[1]
                    answer = b"554 refused" if title == b"poison" else answer
                    server.taken += [(name, title.decode()) for name in recipients if title != b"poison"]
                self.wfile.write((b"221 bye" if verb == b"QUIT" else answer) + b"\r\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.taken = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_one_bad_recipient_or_message_blocks_nothing_else(site):
    with site.folder.database.writing() as connection:
        for title in ("first", "poison", "second"):
            add_alert(connection, NewAlert(kind="no_data", title=title, body="text", path="/"), "pending")
    with mail_server() as server:
        port = server.server_address[1]
        site.targets += targets_in(
            f"mailto://127.0.0.1:{port}?from=us@example.com&to=a@example.com,gone@example.com,b@example.com"
        )
        for target in 3 * site.targets:
            target.next_try_s = 0
            AlertSender(site.folder.alerts, site.targets, "Plant", "").deliver(target)
    assert sorted(server.taken) == [("a", "first"), ("a", "second"), ("b", "first"), ("b", "second")]
    assert "3 alerts did not reach target 1 (mailto), gone@example.com" in told(site)


def test_a_trouble_alerts_once_if_it_lasts_and_closes_when_it_ends(small, tmp_path):
    plant = plant_with(small, tmp_path, ("settle_s = 0", "trouble_minutes = 0"))
    site = Installation(plant, tmp_path / "data")
    site.job_state.ready = False
    for _ in range(2):
        site._teller.tell(site.status.troubles())
    assert [alert.kind for alert in site.folder.alerts.alerts(only_open=True)] == ["trouble"]
    site.job_state.ready = True
    site._teller.tell(site.status.troubles())
    assert (len(site.folder.alerts.alerts()), site.folder.alerts.alerts(only_open=True)) == (1, [])


def test_a_failed_login_is_logged_without_its_token(small, tmp_path):
    with serving(small.path, tmp_path / "data", env={"TROUGHWATCH_WRITE_TOKEN": "write-secret"}) as client:
        client.post("/login", data={"token": "hunter2"})
        client.get("/api/v1/ranking", headers={"Authorization": "Bearer hunter3"})
        metrics = client.get("/metrics", headers={"Authorization": "Bearer write-secret"}).text
    log = (tmp_path / "data.log").read_text()
    assert ("ailed login" in log, "hunter" in log, "troughwatch_failed_logins_total 2.0" in metrics) == (
        True,
        False,
        True,
    )
