"""The work list, through its routes."""

import io

import pandas as pd
import pytest

from tests.support.sites import GO, stream


def work(client):
    return {(item["loop"], item["span"]): item for item in client.get("/api/v1/work").json()["work"]}


def states(client):
    return {span: item["state"] for (loop, span), item in work(client).items() if loop == "NE02"}


def record(client, finding, span="A-B", **more):
    body = {"loop": "ne02", "finding": finding, "span": span, "date": "2025-09-05"} | more
    return client.post("/api/v1/inspections", json=body).raise_for_status().json()


def test_each_span_has_its_own_item_and_watts_and_the_loop_is_drained_once(client, two_spans):
    items = work(client)
    own = [items["NE02", "A-B"], items["NE02", "C-D"]]
    for item, fault in zip(own, two_spans.field.faults, strict=False):
        assert item["excess_loss_w"] == pytest.approx(two_spans.field.excess_w(fault), abs=item["excess_loss_u95_w"])
    assert {item["loop_repair_cost"] for item in own} == {4000 + 900 * sum(item["tubes_to_order"] for item in own)}
    assert ({item["state"] for item in items.values()}, len(items)) == ({"open"}, 3)
    assert {(a["loop"], a["subject"]) for a in client.get("/api/v1/alerts").json()["alerts"] if a["loop"]} == set(items)


def test_nothing_found_takes_it_off_the_round_until_the_loss_grows(client, worked, two_spans, tmp_path):
    record(client, "nothing_found")
    stream(worked, two_spans.night(5, tmp_path))
    assert states(client) == {"A-B": "inspected", "C-D": "open"}
    assert ("A-B" in (sheet := client.get("/planner/sheet").text), "C-D" in sheet) == (False, True)
    stream(worked, *(two_spans.night(day, tmp_path, more=6) for day in (6, 7, 8)))
    assert (states(client)["A-B"], "has grown" in work(client)["NE02", "A-B"]["remark"]) == ("open", True)


def test_a_repair_that_did_not_work_reopens_and_a_withdrawn_one_is_undone(client, worked, two_spans, tmp_path):
    stream(worked, two_spans.night(5, tmp_path), two_spans.night(6, tmp_path))
    before, alerts = work(client), client.get("/api/v1/alerts?open=true").json()
    seen = record(client, "receivers_replaced")
    worked.job.run(GO)
    assert "still there after the repair" in work(client)["NE02", "A-B"]["remark"]
    assert client.delete(f"/api/v1/inspections/{seen['id']}").json()["withdrawn_at"]
    worked.job.run(GO)
    assert (work(client), client.get("/api/v1/alerts?open=true").json()) == (before, alerts)
    assert client.get("/api/v1/inspections").json()["total"] == 1


def test_a_correction_keeps_the_old_entry_and_the_tally_counts_spans(client):
    wrong = record(client, "nothing_found", note="kept")
    record(client, "broken_glass", "C-D", tubes=[{"collector": 3, "receiver": 30, "glass_c": 150}])
    client.patch(f"/api/v1/inspections/{wrong['id']}", json={"finding": "vacuum_loss_confirmed"}).raise_for_status()
    listed = client.get("/api/v1/inspections").json()
    assert listed["tally"] == {"confirmed": 2, "other_cause": 0, "not_found": 0}
    assert [(one["note"], bool(one["withdrawn_at"])) for one in listed["inspections"]].count(("kept", True)) == 1
    assert work(client)["NE02", "C-D"]["tubes"] == [{"collector": 3, "receiver": 30, "glass_c": 150}]
    outside = {"loop": "NE02", "finding": "broken_glass", "span": "A-B", "tubes": [{"collector": 4, "receiver": 1}]}
    assert client.post("/api/v1/inspections", json=outside).status_code == 422


def test_planning_and_the_tables_for_a_maintenance_system(client):
    number = work(client)["NE02", "A-B"]["id"]
    change = {"state": "scheduled", "assignee": "=crew", "work_order": "007", "look_again": "2099-01-01"}
    item = client.patch(f"/api/v1/work/{number}", json=change).json()
    assert (change.items() <= item.items(), bool(item["changed_at"] and item["changed_by"])) == (True, True)
    assert client.patch(f"/api/v1/work/{number}", json={"state": "lost"}).status_code == 422
    assert client.patch("/api/v1/work/999", json={}).status_code == 404
    book = pd.read_excel(
        io.BytesIO(client.get("/api/v1/work?format=xlsx").content), engine="openpyxl", dtype=object
    ).set_index("id")
    text = pd.read_csv(io.StringIO(client.get("/api/v1/work?format=csv").text)).set_index("id")
    assert (len(book), book.assignee[number], book.work_order[number]) == (3, "=crew", "007")
    assert (text.assignee[number], book.excess_loss_w[number]) == ("'=crew", text.excess_loss_w[number])


def test_an_outage_takes_what_saves_most_within_its_room(client):
    def plan(query):
        return client.get(f"/api/v1/work/plan?{query}").raise_for_status().json()

    (one,) = plan("loops=1")["loops"]
    assert (one["loop"], sorted(one["spans"]), len(plan("loops=5")["loops"])) == ("NE02", ["A-B", "C-D"], 2)
    assert 0 < plan(f"budget={one['cost']['repair_cost'] - 1}")["repair_cost"] < one["cost"]["repair_cost"]
    assert plan("budget=3999")["loops"] == []


def test_many_alerts_are_acknowledged_at_once_or_none(client):
    ids = [alert["id"] for alert in client.get("/api/v1/alerts?open=true").json()["alerts"]]
    assert client.post("/api/v1/alerts/acknowledge", json={"ids": [*ids, 999]}).status_code == 404
    assert client.get("/api/v1/alerts?open=true").json()["total"] == len(ids) > 1
    client.post("/api/v1/alerts/acknowledge", json={"ids": ids}).raise_for_status()
    assert client.get("/api/v1/alerts?open=true").json()["total"] == 0
    assert client.get("/planner/alerts").text.count("; acknowledged") == len(ids)
