"""Infrared surveys, all simulated."""

import json
import shutil
from datetime import date
from unittest.mock import Mock

import numpy as np
import pytest

from heatloss.survey import SurveyedTubes, judge_glass
from ingest.files.sources import sources_in
from service.pipeline.surveys import read_survey
from service.plant.loading import load_plant
from service.records.surveys import SurveyDay
from service.running.installation import Installation
from service.simulator.example import simulate_survey
from tests.support.processes import SHARED, needs_shared
from tests.support.sites import client_of

AGREEMENT = {"both": 3, "only_survey": 1, "only_troughwatch": 0}


@pytest.fixture
def table(two_spans):
    """With one hot tube more, which the nights cannot have seen."""
    rows = simulate_survey(two_spans.field, 4).to_pandas()
    rows.loc[(rows.loop == "SW01") & (rows.collector == 2) & (rows.receiver == 7), "glass_c"] = 160.0
    return rows


@pytest.fixture
def client(two_spans, tmp_path):
    with client_of(Installation(two_spans.plant, shutil.copytree(two_spans.data, tmp_path / "data"))) as client:
        yield client


def upload(client, table, **form):
    return client.post("/api/v1/surveys", files={"file": ("drone.csv", table.to_csv(index=False))}, data=form)


def named(client):
    return sum(len(item["tubes"]) for item in client.get("/api/v1/work").json()["work"])


def test_glass_is_judged_against_its_own_collector():
    collector = np.repeat([0, 1], 36)
    glass_c = np.r_[np.linspace(40, 46, 36), np.linspace(95, 101, 36)] + np.random.default_rng(1).normal(0, 1, 72)
    glass_c[5] = 98
    assert np.flatnonzero(
        judge_glass(
            np.r_[collector, collector + 2],
            np.tile(glass_c, 2),
            np.repeat([0, 1], 72),
            np.tile(collector, 2),
            np.arange(144) % 36,
        ).failed
    ).tolist() == [5, 77]


@pytest.mark.parametrize("hot", [28, 33, 36])
def test_a_collector_that_is_hot_from_end_to_end_is_judged_against_the_others(hot):
    collector = np.arange(8).repeat(36)
    glass_c = 55 + 5 * (collector % 4) + np.random.default_rng(2).normal(0, 1.5, 288)
    glass_c[36 : 36 + hot] += 60
    failed = judge_glass(collector, glass_c, collector // 4, collector % 4, np.arange(288) % 36).failed
    assert np.flatnonzero(failed).tolist() == list(range(36, 36 + hot))


@needs_shared
@pytest.mark.parametrize(
    "name", ["30-failed-in-one-collector.csv", "6-failed-merged-cells.xlsx", "6-failed-over-range.csv"]
)
def test_the_reference_surveys(name):
    read = read_survey(
        sources_in(SHARED / "data/surveys" / name), load_plant(SHARED / "data/nights/worn/plant.toml"), None
    )
    assert (read.tubes.failed.sum(), len(read.tubes.failed)) == (int(name.partition("-")[0]), 288)


def test_a_survey_is_compared_names_the_tubes_and_can_be_withdrawn(client, table):
    table.loc[len(table)] = ["2025-09-05", "XX01", 1, 1, 60.0]
    survey = upload(client, table).raise_for_status().json()
    assert (survey["date"], AGREEMENT.items() <= survey["agreement"].items()) == ("2025-09-05", True)
    assert named(client) == survey["tubes_failed"] == 16
    left_out = client.get(f"/api/v1/surveys/{survey['id']}/left-out").json()["rows"]
    assert (left_out[-1]["loop"], left_out[-1]["reason"]) == ("XX01", "the plant file has no such loop")
    assert all(client.get(path).is_success for path in ("/surveys", f"/surveys/{survey['id']}", "/loops/sw01"))
    client.delete(f"/api/v1/surveys/{survey['id']}").raise_for_status()
    assert (named(client), client.get("/api/v1/surveys").json()["surveys"]) == (0, [])


def test_a_survey_is_held_against_the_verdicts_of_its_own_day(client, table):
    survey = upload(client, table, date="2025-08-01").json()
    assert (survey["night"], sum(survey["agreement"].values())) == (None, 0)


def test_a_vendors_classes_are_asked_about_and_never_guessed(client, table):
    classed = table.dropna().assign(category=lambda rows: np.where(rows.glass_c > 110, 3, 1)).drop(columns="glass_c")
    refused = upload(client, classed)
    assert (refused.status_code, "failed_classes" in refused.text) == (422, True)
    survey = upload(client, classed, failed_classes="3", sound_classes="1").json()
    assert AGREEMENT.items() <= survey["agreement"].items()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows.assign(receiver=rows.receiver - 1), "count from 0"),
        (lambda rows: rows.assign(loop="L" + rows.loop), "fit no receiver"),
        (lambda rows: rows.drop(columns="collector"), "needs the columns"),
        (lambda rows: rows.assign(date="2099-01-01"), "in the future"),
        (lambda rows: rows[:0], "rows"),
    ],
)
def test_a_bad_survey_leaves_nothing(cli, two_spans, table, tmp_path, spoil, cause):
    data = shutil.copytree(two_spans.data, tmp_path / "data")
    spoil(table).to_csv(tmp_path / "bad.csv", index=False)
    printed = cli("survey", tmp_path / "bad.csv", "--plant", two_spans.path, "--data", data, status=2)
    assert cause in " ".join(printed.err.split())
    assert Installation(two_spans.plant, data).folder.surveys.surveys(True) == []


def test_the_same_comparison_offline_from_a_workbook_in_fahrenheit(cli, two_spans, table, tmp_path):
    rows = table.assign(glass_c=table.glass_c * 1.8 + 32)
    rows.rename(columns={"glass_c": "Glass (°F)", "collector": "SCA"}).to_excel(tmp_path / "s.xlsx", index=False)
    options = ["--plant", two_spans.path, "--survey", tmp_path / "s.xlsx", "--report", tmp_path / "out.html", "--json"]
    survey = json.loads(cli("analyze", *two_spans.files, *options).out)["survey"]
    assert (survey["tubes_failed"], AGREEMENT.items() <= survey["agreement"].items()) == (16, True)
    assert "It confirms 3 of the 3 spans" in (tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("day", "stood"), [(1, None), (3, (3, 2)), (5, (3, 2)), (6, (6, 3)), (20, (7, 4))])
def test_the_verdicts_are_worked_out_once_as_they_stood_on_its_day(two_spans, day, stood):
    loop = two_spans.plant.field.loops[0]
    tubes = SurveyedTubes((loop.name,), *np.array([[0], [2], [3]]), np.array([True]), np.array([150.0]))
    added, watched = [], SurveyDay(date(2026, 5, day), tubes, (loop,))
    diagnoser = Mock(diagnosis=Mock(side_effect=lambda: len(added)))
    for night in (2, 3, 6, 7):
        watched.before_night(date(2026, 5, night), diagnoser)
        added.append(night)
    assert watched.then() == (stood and (date(2026, 5, stood[0]), stood[1]))
    assert diagnoser.record.call_count == any(night > day for night in added)
    assert diagnoser.diagnosis.call_count == bool(stood)


@pytest.mark.parametrize(
    ("written", "day"), [("25/08/2025", "2025-08-25"), ("4 Sep 2025", "2025-09-04"), ("04/09/2025", None)]
)
def test_its_day_is_read_where_it_is_clear(client, table, written, day):
    assert upload(client, table.assign(date=written)).json().get("date") == day


@needs_shared
def test_a_flight_that_reads_high_is_no_failure_and_a_list_of_failures_is_asked_about():
    def read(name):
        plant = load_plant(SHARED / "data/nights/worn/plant.toml")
        return read_survey(sources_in(SHARED / f"data/surveys/17-failed-{name}.csv"), plant, None)

    assert read("one-flight-reads-20-k-high").tubes.failed.sum() == 17
    with pytest.raises(ValueError, match="add a column named class"):
        read("and-only-they-are-listed")
