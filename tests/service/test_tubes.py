"""The one record of each tube, through the routes."""

import csv
import io

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support.sites import GO


def record(client, finding, tubes=(), loop="NE02", **more):
    named = [{"collector": collector, "receiver": receiver} for collector, receiver in tubes]
    body = {"loop": loop, "finding": finding, "tubes": named, "date": "2025-09-05"} | more
    return client.post("/api/v1/inspections", json=body).raise_for_status().json()["id"]


def survey(client, tubes, loop="SW01", date="2025-09-05"):
    rows = "".join(f"{loop},{collector},{receiver},failed\n" for collector, receiver in tubes)
    sent = {"file": ("drone.csv", f"loop,collector,receiver,class\n{rows}")}
    return client.post("/api/v1/surveys", files=sent, data={"date": date}).raise_for_status().json()["id"]


def items(client, loop, query=""):
    return {one["span"]: one for one in client.get(f"/api/v1/work{query}").json()["work"] if one["loop"] == loop}


@pytest.mark.parametrize(
    ("repair", "left"),
    [({"tubes": [(2, 30)]}, 1), ({"tubes": [(2, 25)]}, 2), ({"receivers": 0}, 2), ({"receivers": 1}, 1), ({}, 0)],
)
def test_a_repair_closes_only_the_tubes_that_it_is_of(client, repair, left):
    record(client, "vacuum_loss_confirmed", [(2, 30), (2, 31)], "SW01")
    record(client, "receivers_replaced", loop="SW01", span="B-C", **repair)
    item = items(client, "SW01")["B-C"]
    assert (item["tubes_to_order"], item["to_repair"], item["state"] == "done") == (left, bool(left), not left)


def test_a_correction_brings_back_no_count_and_a_tube_counts_once(client):
    number = record(client, "receivers_replaced", [(3, 1), (3, 2), (3, 3), (3, 3)])
    assert client.get("/api/v1/inspections").json()["inspections"][0]["receivers"] == 3
    assert (
        'name="receivers" type="number" min="0" max="1000" value=""'
        in client.get(f"/planner/inspections/{number}").text
    )
    changed = client.patch(f"/api/v1/inspections/{number}", json={"tubes": [{"collector": 3, "receiver": 1}]})
    assert changed.json()["receivers"] == 1


def test_a_find_opens_an_item_and_a_count_for_the_loop_is_ordered_once(client):
    record(client, "broken_glass", loop="SW01", span="A-B")
    record(client, "broken_glass", receivers=3)
    assert items(client, "SW01")["A-B"]["to_repair"]
    assert [one["tubes_to_order"] > 0 for one in items(client, "NE02").values()] == [True, True]
    assert sum(one["tubes_to_order"] for one in items(client, "NE02").values()) == 3


def test_a_repaired_loop_waits_for_the_nights_and_orders_nothing(client):
    record(client, "receivers_replaced", loop="SE01", span="B-C")
    page = client.get("/loops/SE01").text
    assert ("Repaired, waiting for the nights." in page, "Do not replace yet" in page) == (True, False)
    rows = csv.DictReader(io.StringIO(client.get("/exports/ranking.csv").text))
    assert [row["Tubes to order"] for row in rows if row["Loop"] == "SE01"] == ["0"]


def test_the_item_of_a_withdrawn_survey_is_withdrawn(client):
    number = survey(client, [(2, 7)])
    item = items(client, "SW01")["A-B"]["id"]
    client.patch(f"/api/v1/work/{item}", json={"assignee": "crew"})
    assert "Withdraw this survey?" in client.get(f"/surveys/{number}").text
    client.delete(f"/api/v1/surveys/{number}")
    assert (items(client, "SW01"), client.get(f"/api/v1/work/{item}").json()["state"]) == ({}, "withdrawn")
    assert list(items(client, "SW01", "?state=withdrawn")) == ["A-B"]


@pytest.mark.parametrize("job_runs", [False, True])
def test_a_cameras_item_is_the_same_whether_or_not_the_job_has_taken_the_survey_in(client, worked, job_runs):
    survey(client, [(2, 25)], date="2025-09-03")
    if job_runs:
        worked.job.run(GO)
    assert items(client, "SW01")["B-C"]["state"] == "open"
    record(client, "receivers_replaced", [(2, 25)], "SW01")
    if job_runs:
        worked.job.run(GO)
    item = items(client, "SW01")["B-C"]
    assert (item["state"], "only a camera can confirm it" in item["remark"]) == ("done", True)


def test_done_by_mistake_and_open_again_opens_the_alert(client):
    item, before = items(client, "SE01")["B-C"]["id"], client.get("/api/v1/alerts?open=true").json()
    client.patch(f"/api/v1/work/{item}", json={"state": "done"})
    assert client.get("/api/v1/alerts?open=true").json()["total"] == before["total"] - 1
    client.patch(f"/api/v1/work/{item}", json={"state": "open"})
    assert client.get("/api/v1/alerts?open=true").json() == before


def test_what_people_have_seen_is_evidence_from_the_next_night_on_and_raises_no_alert(client, worked):
    alerts = client.get("/api/v1/alerts").json()["total"]
    record(client, "vacuum_loss_confirmed", [(2, 30)], "SW01", date="2025-09-03")
    worked.job.run(GO)

    def probability(date):
        ranking = client.get(f"/api/v1/ranking?date={date}").json()["ranking"]
        return next(row for row in ranking if row["loop"] == "SW01")["spans"][1]["probability"]

    assert probability("2025-09-03") < 0.5 < probability("2025-09-05")
    assert client.get("/api/v1/alerts").json()["total"] == alerts


TUBES = st.lists(st.tuples(st.integers(1, 3), st.sampled_from([20, 21])), min_size=1, max_size=3, unique=True)
FINDINGS = st.sampled_from(["survey", "broken_glass", "nothing_found", "receivers_replaced"])


def as_shown(client):
    """Tubes and money by loop, once the routes, the exports and the planner's page have agreed on them."""
    work = client.get("/api/v1/work").json()
    due, whole = [one for one in work["work"] if one["to_repair"]], work["totals"]["to_repair"]
    costs = {row["loop"]: row["cost"] for row in client.get("/api/v1/ranking").json()["ranking"]}
    exported = {row["Loop"]: row for row in csv.DictReader(io.StringIO(client.get("/exports/ranking.csv").text))}
    shown = {}
    for loop in {one["loop"] for one in due}:
        tubes, money = (
            sum(one[key] for one in due if one["loop"] == loop) for key in ("tubes_to_order", "money_per_year")
        )
        assert tubes == costs[loop]["tubes"] == int(exported[loop]["Tubes to order"])
        assert money == pytest.approx(costs[loop]["money_per_year"], abs=3)
        assert float(exported[loop]["Cost a year (EUR)"]) == costs[loop]["money_per_year"]
        shown[loop] = tubes, money
    assert whole["tubes"] == sum(tubes for tubes, _ in shown.values())
    assert not due or f"{whole['money_per_year']:,.0f} EUR" in client.get("/planner").text
    return shown


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(FINDINGS, st.sampled_from(["NE02", "SW01"]), TUBES, st.none() | TUBES), max_size=5))
def test_all_agree_after_any_records_and_a_withdrawal_gives_the_state_without_it(client, steps):
    made = []
    for finding, loop, tubes, corrected in steps:
        before = as_shown(client)
        if finding == "survey":
            path = f"/api/v1/surveys/{survey(client, [*tubes, (1, 1 + len(made))], loop)}"
        else:
            path = f"/api/v1/inspections/{record(client, finding, tubes, loop)}"
            if corrected:
                named = [{"collector": collector, "receiver": receiver} for collector, receiver in corrected]
                path = f"/api/v1/inspections/{client.patch(path, json={'tubes': named}).json()['id']}"
        made.append((path, before))
    as_shown(client)
    for path, before in reversed(made):
        client.delete(path).raise_for_status()
        assert as_shown(client) == before
