"""A plant that logs only its subfield, hour by hour: a simulated month with two days in stow and a week of dust."""

import json
import re
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.running.installation import Installation
from service.simulator.field import Layout, SimulatedField
from service.simulator.optics import Optics
from tests.support.days import hourly_log, plant_of_log, rows_of, true_account_mwh
from tests.support.processes import SHARED, needs_shared
from tests.support.sites import client_of, stream

DAYS = range(28)
pytestmark = [pytest.mark.xdist_group("log"), pytest.mark.slow]


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    field = SimulatedField(3, 4, date(2025, 3, 2), Layout(("NW",), focus_tags=True))
    field.optics = Optics(rows_deg=12, stowed_days=range(6, 8), storm_days=range(16, 24), most_w_m=3000)
    field.nights = dict.fromkeys(field.optics.stowed_days, "cloudy")
    rows = [rows_of(field, day) for day in DAYS]
    prices = "[prices]\nelectricity_per_mwh = 100\nreceiver = 900\nloop_drain = 4000\n[service]\nsettle_s = 0\n"
    (path := tmp_path_factory.mktemp("log") / "plant.toml").write_text(plant_of_log(field) + prices, encoding="utf-8")
    hours, plant = hourly_log(field, DAYS, rows), load_plant(path)
    true = true_account_mwh(field, DAYS, rows)
    return SimpleNamespace(path=path, plant=plant, hours=hours, true=true, analysis=analyze(hours, plant))


def test_the_causes_add_up_and_are_the_simulators(log):
    (month,) = log.analysis.account.months
    parts = ("delivered", "shed", "outage", "heat_loss", "warm_up", "shortfall")
    assert sum(getattr(month, f"{part}_mwh") for part in parts) == pytest.approx(month.available_mwh)
    for part, within in (("available", 0.05), ("delivered", 0.02), ("outage", 0.1), ("heat_loss", 0.2)):
        assert getattr(month, f"{part}_mwh") == pytest.approx(log.true[part], rel=within), part


def test_events_have_their_dates_and_their_worth(log):
    outage, dust = log.analysis.events
    assert (outage.kind, outage.since, outage.until) == ("outage", date(2025, 3, 7), date(2025, 3, 8))
    assert (dust.kind, abs((dust.since - date(2025, 3, 17)).days) <= 1) == ("low_gain", True)
    assert 0 < outage.lost_money < outage.lost_mwh * 0.38 * 100


def test_a_night_loss_that_rises_is_an_event(log):
    """Two months of the same sound days, and then a quarter more drop by night."""
    sound = log.hours[log.hours.timestamp.between("2025-03-10", "2025-03-16", inclusive="left")]
    months = pd.concat(sound.assign(timestamp=sound.timestamp + pd.Timedelta(days=6 * n)) for n in range(-3, 6))
    assert "high_loss" not in [one.kind for one in analyze(months, log.plant).events]
    worse = (months.timestamp > "2025-03-22 12:00Z") & (months.DNI <= 0)
    months["NW_TOUT"] -= worse * 0.4 * (months.NW_TIN - months.NW_TOUT).clip(0)
    (event,) = [one for one in analyze(months, log.plant).events if one.kind == "high_loss"]
    assert (abs((event.since - date(2025, 3, 23)).days) <= 1, event.until) == (True, None)


def test_a_meter_in_another_clock_is_named_with_the_setting_that_mends_it(log, tmp_path):
    late = log.hours.assign(NW_FLOW=log.hours.NW_FLOW.shift(2))
    found = analyze(late, log.plant)
    (setting,) = re.findall(r"time_offsets = .*", " ".join(one.remedy for one in found.left_out))
    (path := tmp_path / "plant.toml").write_text(f"{log.path.read_text('utf-8')}[input]\n{setting}\n", "utf-8")
    mended = analyze(late, load_plant(path))
    assert (found.events, mended.left_out) == ((), ())
    assert mended.account.months[0].delivered_mwh == pytest.approx(log.true["delivered"], rel=0.02)


def test_the_service_gives_the_same_account_and_its_pages_make_sense(log, tmp_path):
    site = Installation(log.plant, tmp_path)
    stream(site, log.hours)
    with client_of(site) as client:
        (month,) = client.get("/api/v1/account?month=2025-03").json()["months"]
        assert month["outage_mwh"] == pytest.approx(log.analysis.account.months[0].outage_mwh, rel=0.02)
        assert "With the temperatures along each loop" in client.get("/").text
        assert "field_event" in {one["kind"] for one in client.get("/api/v1/alerts").json()["alerts"]}
        assert "outage" in {one["defect"] for one in client.get("/api/v1/work").json()["work"]}
        assert 'troughwatch_field_month_heat_mwh{part="shed"}' in client.get("/metrics").text
        pages = (
            "report planner planner/sheet planner/outage planner/work/1 data days days/valves surveys quadrants setup"
        )
        exports = "account.xlsx account.csv work.csv ranking.csv washing.csv valves.csv"
        for path in (*pages.split(), *(f"exports/{name}" for name in exports.split()), "api/v1/ranking"):
            assert client.get(f"/{path}").status_code in (200, 404), path


def test_the_command_prints_and_reports_it(log, cli, tmp_path):
    log.hours.to_csv(file := tmp_path / "log.csv", index=False)
    printed = cli("analyze", file, "--plant", log.path, "--report", tmp_path / "report.html")
    assert ("little heat on sunny days" in printed.out, len(printed.out.splitlines()) < 40) == (True, True)
    assert "too coarse" not in printed.err
    assert "From available to delivered heat" in (tmp_path / "report.html").read_text(encoding="utf-8")
    found = json.loads(cli("analyze", file, "--plant", log.path, "--json").out)
    assert found["account"]["months"][0]["available_mwh"] == log.analysis.account.months[0].available_mwh


@needs_shared
def test_init_recognises_a_real_log_of_subfields(cli, tmp_path):
    export = next(file for file in sorted((SHARED / "data/whole-field/aste").iterdir()) if ".csv" in file.name)
    printed = cli("init", export, "--out", tmp_path / "plant.toml")
    plant = load_plant(tmp_path / "plant.toml")
    assert (len(plant.file.subfields), plant.file.loop.sensors_m) == (4, None)
    assert "It can give the heat account" in " ".join((printed.out + printed.err).split())


def test_a_notebook_gets_frames_and_a_short_repr(small):
    found = analyze(pd.concat(map(pd.read_parquet, small.files)).set_index("timestamp"), small.plant)
    assert found.ranking == small.analysis.ranking
    assert len(repr(found).splitlines()) < 25
    tables = [table for table in vars(found).values() if hasattr(table, "to_frame")]
    assert [len(table.to_frame()) for table in tables] == list(map(len, tables))
    evidence = found.evidence.to_frame().query("loop == 'SE03' and span == 'C-D'").excess_loss_w.to_numpy(float)
    step_w = np.nanmean(evidence[-4:]) - np.nanmean(evidence[:-4])
    assert step_w == pytest.approx(small.field.excess_w(small.field.faults[1]), rel=0.3)
