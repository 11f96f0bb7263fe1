"""The demo: what it finds, and that its pages, exports, alerts and routes agree."""

import csv
import html
import io
import re
from datetime import date

import pytest

from heatloss.digits import significant
from service.analysis.results import Analysis
from service.cli import summary
from service.simulator.example import Planted, planted
from service.wording import ADVICE
from tests.support.sites import client_of

pytestmark = pytest.mark.xdist_group("demo")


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
    summary.print_planted(Analysis("plant", (), (), (), (), (), ()), faults)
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
    return list(csv.DictReader(io.StringIO(client.get(path, headers=headers).text)))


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
    ranking, items = client.get("/api/v1/ranking").json()["ranking"], client.get("/api/v1/work").json()["work"]
    for_people = {row["Loop"]: row for row in table(client, "/exports/ranking.csv")}
    for_programs = {row["loop"]: row for row in table(client, "/api/v1/ranking?format=csv")}
    planner = " ".join(text_of(client.get(f"/planner?page={number}").text) for number in (1, 2))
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


def test_an_alert_gives_the_advice_of_the_work_list_of_its_day(client):
    ranking = client.get("/api/v1/ranking").json()
    advice = {row["loop"]: row["cost"] and ADVICE[row["cost"]["advice"]] for row in ranking["ranking"]}
    alerts = [a for a in client.get("/api/v1/alerts").json()["alerts"] if a["kind"] == "new_fault"]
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
