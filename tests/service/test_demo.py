"""The demo: what it finds, and that its pages, exports, alerts and routes agree."""

import csv
import html
import io
import re
import shutil
from datetime import date

import numpy as np
import pandas as pd
import pytest

from heatloss.wording import significant
from service.cli import summary
from service.messages.wording import ADVICE
from service.pipeline.notebook import analyze
from service.pipeline.results import Analysis
from service.running.installation import Installation
from service.simulator.example import Planted, planted
from service.storage.checkpoints import Checkpoints
from tests.support.days import true_light_mwh
from tests.support.sites import GO, client_of

pytestmark = [pytest.mark.xdist_group("demo"), pytest.mark.slow]


def test_the_faults_of_one_span_are_one_row(monkeypatch):
    rows, part_w, day = [], 0.6 * summary.LISTED_FROM_W, date(2026, 5, 1)
    monkeypatch.setattr(summary, "print_table", lambda title, columns, given: rows.extend(given))
    faults = [
        Planted("NW01", "B-C", "broken", 1, None, part_w),
        Planted("NW01", "A-B", "broken", 1, None, part_w),
        Planted("NW01", "B-C", "air", 9, None, part_w),
        Planted("NW02", "C-D", "air", 2, None, 1400),
        Planted("NW02", "C-D", "air", 1, day, 700),
    ]
    summary.print_planted(Analysis("plant", (), (), (), (), (), ()), faults, ())
    assert [row[:4] for row in rows] == [
        ("NW02", "C-D: 1 air, 2 air", "2,100", day),
        ("NW01", "B-C: 1 broken, 9 air", f"{2 * part_w:,.0f}", "the start"),
    ]


@pytest.fixture
def client(demo):
    with client_of(demo.site) as client:
        yield client


def text_of(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", page)).split())


def table(client, path, **headers):
    return list(csv.DictReader(io.StringIO(client.get(path, headers=headers).content.decode("utf-8-sig"))))


def test_its_flags_are_true_and_one_span_shows_only_by_day(demo, client):
    spans = {
        (row["loop"], s["span"]): s for row in client.get("/api/v1/ranking").json()["ranking"] for s in row["spans"]
    }
    faults = {(one.loop, one.span): one for one in planted(demo.field)}
    assert {place for place, span in spans.items() if span["verdict"] == "vacuum_loss"} <= faults.keys()
    assert {spans[place]["verdict"] for place, one in faults.items() if one.since} <= {"vacuum_loss", "watch"}
    hidden = spans["NE10", "C-D"]
    assert (hidden["verdict"], hidden["kind"]) == ("vacuum_loss", "hydrogen")
    assert hidden["excess_loss_w"] < hidden["hot_excess_loss_w"] / 15


def test_advice_cost_and_counts_are_the_same_everywhere(demo, client):
    ranking, items = (
        client.get("/api/v1/ranking").json()["ranking"],
        client.get("/api/v1/work?of=receivers").json()["work"],
    )
    for_people = {row["Loop"]: row for row in table(client, "/exports/ranking.csv")}
    for_programs = {row["loop"]: row for row in table(client, "/api/v1/ranking?format=csv")}
    planner = " ".join(text_of(client.get(f"/planner?page={number}").text) for number in (1, 2, 3))
    morning = " ".join(text_of(client.get(f"/?page={number}").text) for number in (1, 2))
    jobs = 0
    for row in ranking:
        loop, cost = row["loop"], row["cost"]
        own, page = (
            [i for i in items if i["loop"] == loop and i["to_repair"]],
            text_of(client.get(f"/loops/{loop}").text),
        )
        assert client.get(f"/api/v1/loops/{loop}").json()["finding"] == row
        if not own:
            assert not cost or cost["advice"] == "not_yet"
            assert "Replace now" not in page.partition("What it costs")[2]
            continue
        jobs += 1
        advice, yearly = ADVICE[cost["advice"]], f"{significant(cost['money_per_year'])} EUR"
        assert {(i["loop_advice"], i["loop_repair_cost"]) for i in own} == {(cost["advice"], cost["repair_cost"])}
        assert sum(i["tubes_to_order"] for i in own) == cost["tubes"]
        assert sum(i["money_per_year"] for i in own) == pytest.approx(cost["money_per_year"], abs=len(own))
        said = rf"{advice}\. {cost['tubes']} tubes? and one draining cost {cost['repair_cost']:,.0f} EUR"
        said += f", and save {yearly}"
        assert re.search(said, page)
        assert re.search(f"{loop} {said}", planner)
        assert re.search(said, text_of(client.get(f"/planner/work/{own[0]['id']}").text))
        assert yearly in morning
        people, programs = for_people[loop], for_programs[loop]
        assert (people["Advice"], float(people["Repair (EUR)"]), int(people["Tubes to order"])) == (
            advice,
            cost["repair_cost"],
            cost["tubes"],
        )
        assert (programs["cost_advice"], float(programs["cost_repair_cost"])) == (cost["advice"], cost["repair_cost"])
        for row in (row for row in table(client, "/exports/work.csv") if row["Loop"] == loop and row["Advice"]):
            assert (row["Advice"], float(row["The loop's repair (EUR)"])) == (advice, cost["repair_cost"])
    assert jobs > 10
    assert f"Loops to repair: {jobs}" in morning
    assert client.get("/api/v1/flags").json()["flags"] == [
        row for row in ranking if row["verdict"] in ("vacuum_loss", "watch")
    ]


def test_an_alert_gives_the_advice_of_the_work_list_of_its_day(demo, tmp_path):
    """The survey came after the alerts."""
    with client_of(Installation(demo.site.plant, shutil.copytree(demo.data, tmp_path / "data"))) as client:
        client.delete("/api/v1/surveys/1").raise_for_status()
        ranking = client.get("/api/v1/ranking").json()
        alerts = [a for a in client.get("/api/v1/alerts").json()["alerts"] if a["kind"] == "new_fault"]
    advice = {row["loop"]: row["cost"] and ADVICE[row["cost"]["advice"]] for row in ranking["ranking"]}
    latest = [alert for alert in alerts if alert["night"] == ranking["date"]]
    assert latest
    for alert in latest:
        assert alert["body"].endswith(f"on {ranking['date']}, if it is confirmed: {advice[alert['loop']]}.")


def test_the_outage_is_exported_in_walking_order_with_its_tubes(demo, client):
    *rows, total = table(client, "/exports/outage.csv?loops=6")
    plan, order = client.get("/api/v1/work/plan?loops=6").json(), [loop.name for loop in demo.site.plant.field.loops]
    loops = [row["Loop"] for row in rows]
    assert loops == sorted(loops, key=order.index)
    assert set(loops) == {one["loop"] for one in plan["loops"]}
    assert sum(int(row["Tubes to order"]) for row in rows) == int(total["Tubes to order"]) == plan["tubes"]


def test_the_evidence_of_a_new_fault_leaves_the_band_of_its_neighbours(demo):
    found = demo.site.folder.nights.diagnosis()[1]
    (own,) = [one.excess_loss_w for one in found.readings.spans if (one.loop, one.span) == ("SE06", "B-C")]
    (band,) = [one.high_w for one in found.readings.neighbours if one.span == "B-C"]
    true_w = next(one.excess_loss_w for one in planted(demo.field) if one.loop == "SE06" and one.since)
    assert sum(own[8:]) / 4 - sum(own[:8]) / 8 == pytest.approx(true_w, rel=0.3)
    assert sum(reading > high for reading, high in zip(own[8:], band[8:], strict=True)) >= 3


def test_the_report_has_the_saving_that_the_nights_measured(demo, client):
    (repair,) = [seen for seen in demo.site.folder.inspections.inspections() if seen.finding == "receivers_replaced"]
    page = text_of(client.get(f"/report?month={repair.date:%Y-%m}").text)
    fall_w, u95_w = (
        int(one.replace(",", "")) for one in re.search(r"SW02 B-C8Done([\d,]+) ± ([\d,]+) W", page).groups()
    )
    (fault,) = [fault for fault in demo.field.faults if fault.repaired < len(demo.files)]
    assert fall_w == pytest.approx(demo.field.excess_w(fault), abs=u95_w)
    assert client.get("/report?month=soon").status_code == 422


@pytest.mark.parametrize(
    "path",
    [
        "/",
        "/loops/SE06",
        "/loops/NE10",
        "/planner",
        "/planner/alerts",
        "/surveys/1",
        "/data",
        "/report",
        "/days",
        "/days/washing",
        "/days/valves",
        "/loops/NW09",
        "/exports/ranking.csv",
    ],
)
def test_no_english_is_left_in_spanish(client, path):
    answer = client.get(path, headers={"Accept-Language": "de, es-ES;q=0.8, en;q=0.5"})
    assert path.startswith("/exports") or '<html lang="es">' in answer.text
    assert re.findall(r".{0,40}\b(?:the|of|is|and|with|since|tubes?|span|loss)\b.{0,40}", text_of(answer.text)) == []


def test_programs_get_english_whatever_the_browser_asks_for(client):
    for path in ("/api/v1/ranking", "/api/v1/work?format=csv", "/api/v1/alerts", "/?format=csv"):
        assert client.get(path, headers={"Accept-Language": "es"}).text == client.get(path).text


def test_the_days_find_each_kind_with_a_price(client):
    items = {(one["loop"], one["defect"]): one for one in client.get("/api/v1/work?of=others").json()["work"]}
    planted = [("SE02", "weak_collector"), ("NW09", "idle_collector"), ("SW03", "unwashed"), ("NE07", "valve")]
    assert [items[place]["state"] for place in planted] == ["open"] * 4
    assert all(items[place]["money_per_year"] > 1000 for place in planted[:3])
    assert {place for place in items if place[1].endswith("collector")} == set(planted[:2])
    (weak,) = client.get("/api/v1/collectors").json()["collectors"]
    assert (weak["collector"], weak["loss"]) == (2, pytest.approx(0.2, abs=0.05))
    assert client.get("/api/v1/washing").json()["washing"][0]["loop"] == "SW03"
    last = client.get("/api/v1/days").json()["days"][-1]["date"]
    assert len(client.get(f"/api/v1/days/{last}").json()["loops"]) == 40
    assert "collector_fault" in {alert["kind"] for alert in client.get("/api/v1/alerts").json()["alerts"]}
    assert {one["defect"] for one in client.get("/api/v1/work").json()["work"]} > {None, "valve", "weak_collector"}


def test_a_trim_a_wash_and_a_reflectometer_reading_are_recorded_and_can_be_withdrawn(demo, tmp_path):
    site = Installation(demo.site.plant, shutil.copytree(demo.data, tmp_path / "data"))
    with client_of(site) as client:

        def record(loop, finding, day, **more):
            return client.post("/api/v1/inspections", json={"loop": loop, "finding": finding, "date": day} | more)

        def states():
            items = client.get("/api/v1/work?of=others").json()["work"]
            return [one["state"] for one in items if (one["loop"], one["defect"]) == ("NE07", "valve")]

        dirt_mwh = client.get("/api/v1/days").json()["lost_heat"]["dirt"]
        assert "needs its cleanliness" in record("NW01", "reflectometer_read", "2025-10-19").text
        record("NW01", "reflectometer_read", "2025-10-19", cleanliness=0.9).raise_for_status()
        site.job.run(GO)
        assert client.get("/api/v1/days").json()["lost_heat"]["dirt"] == dirt_mwh
        for loop in ("NW02", "SE01"):
            record(loop, "reflectometer_read", "2025-10-19", cleanliness=0.9).raise_for_status()
        record("SW03", "washed", "2025-10-19").raise_for_status()
        trim = record("NE07", "valve_trimmed", "2025-10-20").json()["id"]
        assert "NE07" not in text_of(client.get("/days/valves").text)
        site.job.run(GO)
        washing = client.get("/api/v1/washing").json()
        assert washing["lasting_dirt_loss"] == pytest.approx(0.085, abs=0.02)
        assert next(one["dirt_loss"] for one in washing["washing"] if one["loop"] == "SW03") < 0.01
        assert client.get("/api/v1/days").json()["lost_heat"]["dirt"] > 2 * dirt_mwh
        assert "dirt that no wash removes" in client.get("/days").text
        assert states() == ["scheduled"]
        client.delete(f"/api/v1/inspections/{trim}")
        assert states() == ["open"]


def test_the_report_the_planner_and_the_route_give_one_total(client):
    totals = client.get("/api/v1/work").json()["totals"]
    whole = totals.pop("to_repair")
    assert [sum(part[key] for part in totals.values()) for key in ("tubes", "money_per_year")] == [
        whole["tubes"],
        whole["money_per_year"],
    ]
    for path in ("/planner", "/report"):
        assert f"Total{whole['items']}{whole['tubes']}{whole['money_per_year']:,.0f} EUR" in text_of(
            client.get(path).text
        )


def test_hydrogen_has_its_kind_its_colour_and_its_advice(client):
    assert re.search(r'class="cell high[23][^>]*NE10: Vacuum loss, C-D \(hydrogen\)', client.get("/").text)
    assert "inspect while the loop is hot" in client.get("/loops/NE10").text


def test_an_earlier_night_shows_nothing_later_and_its_links_keep_it(client):
    assert "date=" not in re.search(r'aria-label="Maps">(.*?)</nav>', client.get("/").text)[1]
    early = client.get("/loops/SW02?date=2025-10-12").text
    assert [said in early for said in ("Receivers replaced", "Seen by camera", "/loops/SW03?date=2025-10-12")] == [
        False,
        False,
        True,
    ]
    assert "no night up to this one" in client.get("/quadrants?date=2025-10-09").text
    assert "/loops/NW01?date=2025-10-15" in client.get("/quadrants?date=2025-10-15").text
    export = client.get("/exports/ranking.csv?date=2025-10-12&search=SW0")
    assert (export.content[:3], len(export.text.splitlines())) == (b"\xef\xbb\xbf", 10)
    assert "ranking-2025-10-12" in export.headers["content-disposition"]
    assert client.get("/api/v1/ranking?format=csv").content.startswith(b"rank,")


@pytest.mark.slow
def test_sensors_that_jump_or_are_crossed_make_no_hydrogen(demo, tmp_path):
    """In the last four nights, every sensor of NW steps at random, and two loops of SE exchange their TC."""
    steps_k = np.random.default_rng(0).normal(0, 0.4, 50)
    for file in demo.files[-4:]:
        table = pd.read_parquet(file)
        table[list(table.filter(regex=r"NW\d\d_T[A-E]"))] += steps_k
        table.rename(columns={"SE04_TC": "SE07_TC", "SE07_TC": "SE04_TC"}).to_parquet(tmp_path / file.name)
    found = analyze([*demo.files[:-4], *sorted(tmp_path.glob("*.parquet"))], demo.site.plant)
    flagged = {(row.loop, span.span) for row in found.ranking for span in row.spans if span.verdict == "vacuum_loss"}
    assert {("NE10", "C-D")} <= flagged <= {(one.loop, one.span) for one in planted(demo.field)}


def test_a_saved_state_with_days_hot_hours_and_records_can_be_read(demo):
    checkpoints, nights = Checkpoints(demo.data / "cache"), demo.site.folder.nights.nights()
    night, diagnoser = checkpoints.latest({one.date: one.diagnosed for one in nights}, date.max)
    assert (night, bool(diagnoser.diagnosis().by_day)) == (nights[-1].date, True)


def test_the_report_agrees_with_the_simulator(demo, client):
    true = true_light_mwh(demo.field, range(len(demo.files)))
    account = client.get("/api/v1/account?month=2025-10").json()
    (month,) = account["months"]
    said = month["lost_heat"] | {cause: month[f"{cause}_mwh"] for cause in ("available", "shed", "outage")}
    for cause in ("available", "shed", "outage", "dirt", "weak_collectors", "imbalance"):
        assert said[cause] == pytest.approx(true[cause], rel=0.2, abs=0.01 * true["available"]), cause
    assert said["idle"] == pytest.approx(true["idle"], rel=0.2)
    assert [(one["kind"], one["since"]) for one in account["events"]] == [("outage", "2025-10-12")]
    report = text_of(client.get("/report?month=2025-10").text)
    places = [report.index(part) for part in (f"Available{month['available_mwh']:,.0f}", "little heat", "by cause")]
    assert places == sorted(places)


def test_a_recorded_wash_leaves_tonights_list_before_the_next_night(demo, tmp_path):
    with client_of(Installation(demo.site.plant, shutil.copytree(demo.data, tmp_path / "data"))) as client:
        order = [loop.name for loop in demo.site.plant.field.loops]
        before = [row["Loop"] for row in table(client, "/exports/washing.csv")]
        assert ("SW03" in before, before) == (True, sorted(before, key=order.index))
        client.post("/api/v1/inspections", json={"loop": "SW03", "finding": "washed", "date": "2025-10-20"})
        assert "SW03" not in [one["loop"] for one in client.get("/api/v1/washing").json()["plan"]["tonight"]]
        assert "SW03" not in text_of(client.get("/days/washing").text)
