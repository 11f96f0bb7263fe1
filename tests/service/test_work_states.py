"""Every kind of work item through weeks of nights and records. The nights' findings are scripted here."""

import csv
import datetime
import io
import re
from dataclasses import replace
from itertools import count

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from heatloss.results import ByDay, Cost, Day, IdleCollector, LostHeat, SensorFinding, Valve, Washing, WeakCollector
from ingest.store.parts import Arrival
from service.pipeline.night import MeasuredNight
from service.records.field import NOTHING_YET
from service.running.installation import Installation
from tests.support.sites import client_of

pytestmark = pytest.mark.slow
FIRST = datetime.date(2025, 10, 1)
REPAIRS = {
    "receivers": {"loop": "NE02", "finding": "receivers_replaced", "span": "B-C"},
    "weak_collector": {"loop": "NE02", "finding": "mirrors_repaired", "collector": 2},
    "idle_collector": {"loop": "NW03", "finding": "drive_repaired", "collector": 4},
    "unwashed": {"loop": "SW01", "finding": "washed"},
    "valve": {"loop": "SW01", "finding": "valve_trimmed"},
    "sensor": {"loop": "SE02", "finding": "sensor_replaced", "tag": "SE02_TB"},
}
KINDS = list(REPAIRS)


class Script:
    """`sizes` has each fault that the next night will find: 1 at first, and more once it has grown."""

    def __init__(self, small, folder):
        self.site = Installation(small.plant, folder)
        self.sizes = dict.fromkeys(KINDS, 1)
        self.night = FIRST
        self._result = small.analysis.nights[0]
        self._ranking = small.analysis.ranking

    def nights(self, count):
        folder = self.site.folder
        for _ in range(count):
            self.night += datetime.timedelta(1)
            measured = MeasuredNight(replace(self._result, date=self.night), None, 0)
            folder.nights.save(self.site.plant, measured, Arrival(1, 0), [])
            stored, found = folder.nights.nights()[-1], self._found()
            with folder.database.writing() as connection:
                folder.nights.save_diagnosis(connection, self.night, found, "scripted")
                self.site._alerter.after_night(connection, stored, None, found, [])

    def _found(self):
        weak, idle, dirt, valve, sensor = (self.sizes[kind] for kind in KINDS[1:])
        by_day = ByDay(
            Day(self.night - datetime.timedelta(1), ()),
            1,
            (WeakCollector("NE02", 2, 0.1 * weak, None, 0.02, "all_day", 70 * weak),) * bool(weak),
            (IdleCollector("NW03", 4, None, 700),) * bool(idle),
            (Washing("SW01", 0.07 * dirt, None, bool(dirt), 200 * dirt),),
            (Valve("SW01", 0.12 * valve, bool(valve), 30 * valve, 0),),
            LostHeat(FIRST, 1, 0, 0, 0, 0, 0, 0, True),
        )
        sensors = (SensorFinding("SE02_TB", "frozen", "SE02", None, "It is frozen."),) * bool(sensor)
        return replace(NOTHING_YET, ranking=tuple(map(self._row, self._ranking)), sensors=sensors, by_day=by_day)

    def _row(self, row):
        size = self.sizes["receivers"] * (row.loop == "NE02")
        spans = [replace(span, verdict="ok", since=None, cost=None, failed_receivers=None) for span in row.spans]
        if not size:
            return replace(row, verdict="ok", span=None, since=None, cost=None, spans=tuple(spans))
        cost = Cost(200.0 * size, 0, tubes=14 * size, fewest_tubes=9 * size)
        loss = {"excess_loss_w": 9000 * size, "failed_receivers": (9 * size, 27 * size)}
        spans[1] = replace(spans[1], verdict="vacuum_loss", cost=cost, **loss)
        return replace(row, verdict="vacuum_loss", span="B-C", spans=tuple(spans))


@pytest.fixture
def scripts(small, tmp_path):
    return (Script(small, tmp_path / str(number)) for number in count())


def record(client, script, kind, days_ago=0, **more):
    day = script.night - datetime.timedelta(days_ago)
    client.post("/api/v1/inspections", json=REPAIRS[kind] | {"date": str(day)} | more).raise_for_status()


def agreed_items(client):
    """By kind, once all pages, routes and exports have said the same of them."""
    work = client.get("/api/v1/work").json()
    items, total = work["work"], work["totals"]["to_repair"]
    due = [one for one in items if one["to_repair"]]
    assert (total["money_per_year"] or 0) == sum(one["money_per_year"] for one in due)
    assert all(one["money_per_year"] == 0 for one in items if one["state"] == "done")
    expected = [(str(one["id"]), one["state"], one["money_per_year"]) for one in items]
    for path, keys in (
        ("/api/v1/work?format=csv", ("id", "state", "money_per_year")),
        ("/exports/work.csv", ("Work item", "State", "Cost a year (EUR)")),
    ):
        rows = csv.DictReader(io.StringIO(client.get(path).text.lstrip("\ufeff")))
        assert [(row[keys[0]], row[keys[1]].lower().split()[0], float(row[keys[2]])) for row in rows] == expected
    planner, metrics = client.get("/planner?state=all").text, client.get("/metrics").text
    listed = re.findall(r'href="/planner/work/(\d+)">[^<]*</a>\s*<span class="state (\w+)"', planner)
    assert listed == [one[:2] for one in expected]
    for page in (planner, client.get("/report").text) if due else ():
        assert f"{total['money_per_year']:,.0f} EUR" in page
    for state in ("open", "scheduled", "accepted", "done"):
        assert f'work_items{{state="{state}"}} {sum(one["state"] == state for one in items)}.0' in metrics
    by_kind = {one["defect"] or "receivers": one for one in items}
    cost = client.get("/api/v1/loops/NE02").json()["finding"]["cost"]
    if by_kind["receivers"]["to_repair"]:
        assert cost["money_per_year"] == by_kind["receivers"]["money_per_year"]
    return by_kind


def take_step(client, script, kind, step):
    """Returns the state that the item must have then, or None if it may have several."""
    before, is_there = agreed_items(client)[kind], bool(script.sizes[kind])
    path = f"/api/v1/work/{before['id']}"
    if step in ("accept", "schedule", "accept until yesterday") and is_there:
        state = "scheduled" if step == "schedule" else "accepted"
        until = str(script.night) if "until" in step else None
        client.patch(path, json={"state": state, "look_again": until}).raise_for_status()
        return "open" if until else state
    if step in ("mend", "mend in vain") and is_there:
        record(client, script, kind)
        assert agreed_items(client)[kind]["state"] == "scheduled"
        script.sizes[kind] *= step == "mend in vain"
        script.nights(15 if kind == "sensor" and script.sizes[kind] else 6)
        return "done" if step == "mend" else "open"
    if step == "mend unrecorded" and is_there:
        script.sizes[kind] = 0
        script.nights(2)
        return None if kind == "receivers" and before["state"] == "scheduled" else "done"
    if step == "grow or return":
        script.sizes[kind] += 1
        script.nights(1)
        if "confirm the repair" in before["remark"]:
            assert "failed again" in agreed_items(client)[kind]["remark"]
            return "open"
        can_grow = kind not in ("sensor", "idle_collector")
        return "open" if is_there and can_grow and before["state"] == "accepted" else None
    return before["state"]


STEPS = ["accept", "grow or return", "accept until yesterday", "mend in vain", "mend", "grow or return", "schedule"]
STEPS.append("mend unrecorded")


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@example([(kind, step) for step in STEPS for kind in KINDS])
@given(st.lists(st.tuples(st.sampled_from(KINDS), st.sampled_from(STEPS)), min_size=4, max_size=10))
def test_all_agree_on_every_kind_of_item_after_each_step(scripts, steps):
    script = next(scripts)
    script.nights(2)
    with client_of(script.site) as client:
        assert {kind: one["state"] for kind, one in agreed_items(client).items()} == dict.fromkeys(KINDS, "open")
        for kind, step in steps:
            expected = take_step(client, script, kind, step)
            item = agreed_items(client)[kind]
            assert expected in (None, item["state"]), (kind, step, item["remark"])
            page = client.get(f"/planner/work/{item['id']}").text
            assert f'class="state {item["state"]}" id="state"' in page
            assert kind == "receivers" or f'value="{REPAIRS[kind]["finding"]}" selected' in page


def test_a_trim_on_the_day_before_its_item_counts(scripts):
    script = next(scripts)
    script.nights(1)
    with client_of(script.site) as client:
        record(client, script, "valve", days_ago=1)
        assert agreed_items(client)["valve"]["state"] == "scheduled"


@pytest.mark.parametrize(("counted", "replaced", "left"), [(14, 12, 2), (None, 2, 12), (None, 9, 0)])
def test_the_tubes_that_a_repair_leaves_get_only_their_part_of_the_saving(scripts, counted, replaced, left):
    script = next(scripts)
    script.nights(1)
    with client_of(script.site) as client:
        whole_mwh = agreed_items(client)["receivers"]["heat_mwh_per_year"]
        if counted:
            record(client, script, "receivers", finding="vacuum_loss_confirmed", receivers=counted)
        record(client, script, "receivers", receivers=replaced)
        item = agreed_items(client)["receivers"]
    assert (item["tubes_to_order"], item["to_repair"]) == (left, bool(left))
    assert not left or item["heat_mwh_per_year"] == pytest.approx(whole_mwh * left / 14, abs=0.01)
