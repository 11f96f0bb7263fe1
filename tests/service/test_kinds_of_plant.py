"""Other sensors, meters, tubes and sizes, from the plant file to the pages."""

import re
from dataclasses import replace
from datetime import date

import pytest

from service.alerts.delivery import targets_in
from service.pipeline.notebook import analyze
from service.pipeline.progress import SILENT
from service.plant.loading import load_plant
from service.running.installation import Installation
from service.simulator.example import write_night, write_plant, write_survey
from service.simulator.field import Fault, Layout, SimulatedField
from service.simulator.night import Recording
from service.storage.importing import import_files
from tests.support.processes import SHARED, needs_shared
from tests.support.sites import GO, client_of, plant_with, sent, stream, verdicts

pytestmark = pytest.mark.slow
ONE, TWO = Layout(subfields=("NW",)), Layout(subfields=("NW", "NE"))
KINDS = {
    "outlets": (replace(TWO, sensors="outlet"), 8, Recording()),
    "two makes, one meter": (replace(TWO, meters="field", other_make_share=0.3, stations=3), 6, Recording()),
    "loop meters": (replace(ONE, meters="loop"), 7, Recording()),
    "no weather": (ONE, 12, Recording(weather=False)),
    "salt": (replace(ONE, collectors=6, receivers=24, salt=True), 8, Recording()),
    "two loops": (ONE, 2, Recording()),
}


def installed(folder, field, nights, recording=None):
    text = write_plant(field, recording or Recording(), folder).read_text(encoding="utf-8")
    (folder / "plant.toml").write_text(f"{text}argon = 300\n[service]\nsettle_s = 0\n", encoding="utf-8")
    site = Installation(load_plant(folder / "plant.toml"), folder / "data", targets=targets_in("json://127.0.0.1:1"))
    stream(site, *(write_night(field, day, recording or Recording(), folder, "waves") for day in range(nights)))
    return site


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_finds_a_fault_and_has_its_pages_survey_and_work(cli, tmp_path, kind):
    layout, loops, recording = KINDS[kind]
    field = SimulatedField(4, loops, layout=layout)
    field.faults = [Fault(1, -1 if layout.sensors == "outlet" else 1, 10, since=4)]
    site = installed(tmp_path, field, 8, recording)
    assert [loop for loop, verdict in verdicts(site).items() if verdict == "vacuum_loss"] == ["NW02"]
    survey = write_survey(field, 7, tmp_path / "survey.csv")
    cli("survey", survey, "--plant", tmp_path / "plant.toml", "--data", tmp_path / "data")
    with client_of(site) as client:
        assert client.get("/api/v1/work").json()["work"][0]["loop"] == "NW02"
        assert client.get("/api/v1/surveys").json()["surveys"][0]["agreement"]["both"] == 1
        for path in ("/", "/loops/NW02", "/quadrants", "/data", "/planner", "/planner/work/1", "/metrics"):
            assert client.get(path).status_code == 200, path


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("A = 73.1, B = 223.3, C = 393.8, D = 544.0, E", "E", "needs inlet_tag"),
        ("loops_per_row = 2", "loops_per_row = [3, 2]", "adds up to 5"),
        ('name = "NE"', 'name = "NE"\ntube = "other"', "no tube named 'other'"),
    ],
)
def test_a_set_up_that_cannot_be_used_names_the_key(small, tmp_path, old, new, said):
    with pytest.raises(ValueError, match=said):
        plant_with(small, tmp_path, (old, new))


@needs_shared
@pytest.mark.parametrize("name", ["outlets", "sixteen", "salt", "mixed", "dumping"])
def test_init_gets_loops_sensors_and_meters_from_one_night(cli, tmp_path, name):
    folder = SHARED / "data/plants" / name
    said = cli("init", min(folder.glob("*.parquet")), "--out", tmp_path / "plant.toml")
    drafted, written = (load_plant(where / "plant.toml") for where in (tmp_path, folder))
    assert (drafted.field.padded_tags, drafted.field.meters) == (written.field.padded_tags, written.field.meters)
    assert (drafted.focus_tags, "molten salt" in said.err) == (written.focus_tags, name == "salt")
    assert ("cannot name the place" in said.out) == (name == "outlets")


def test_init_takes_a_list_and_an_export_and_analyze_warns_of_the_examples(cli, small, tmp_path):
    rows = [f"{loop.sensors[-1].tag},{loop.subfield},{loop.name},E" for loop in small.plant.field.loops]
    rows += [f"{loop.sensors[0].tag},{loop.subfield},{loop.name},A" for loop in small.plant.field.loops]
    (tmp_path / "list.csv").write_text("\n".join(["tag,subfield,loop,sensor", *rows[::-1]]))
    cli("init", small.files[0], tmp_path / "list.csv", "--out", path := tmp_path / "plant.toml")
    plant = load_plant(path)
    assert (len(plant.temperature_tags), len(plant.field.meters), plant.file.weather.wind_tag) == (32, 4, "WIND")
    assert "still examples" in cli("analyze", small.files[0], "--plant", path).err


def test_a_draft_gives_no_verdict_and_no_alert_until_its_key_is_gone(cli, small, tmp_path):
    cli("init", small.files[0], "--out", path := tmp_path / "plant.toml")
    import_files(small.files, load_plant(path), tmp_path / "data", False, SILENT)
    for confirmed in (False, True):
        (site := Installation(plant := load_plant(path), tmp_path / "data")).job.run(GO)
        for found in (analyze(small.files, plant), site.folder.nights.diagnosis()[1]):
            assert ({row.verdict for row in found.ranking} == {"unknown"}) != confirmed
        assert ("examples" in [one.key for one in site.status.troubles()]) != confirmed
        assert bool(site.folder.alerts.alerts()) == confirmed
        path.write_text(re.sub(r"(?m)^examples = .*", "", path.read_text(encoding="utf-8")), encoding="utf-8")


@pytest.mark.parametrize(
    ("fluid", "limit_c", "by_day_c"),
    [
        ("dowtherm-a", 400, (293, 393)),
        ("helisol-xlp", 425, (318, 418)),
        ("therminol-66", 345, (238, 338)),
        ("solar-salt", 600, (290, 550)),
    ],
)
def test_the_limit_and_the_temperatures_that_price_a_fault_are_the_fluids(small, tmp_path, fluid, limit_c, by_day_c):
    plant = plant_with(small, tmp_path, ('"therminol-vp1"', f'"{fluid}"'))
    assert (plant.field.fluid.limit_c, (plant.operation.inlet_c, plant.operation.outlet_c)) == (limit_c, by_day_c)


def test_a_storm_is_one_alert_and_another_fault_still_has_its_own(tmp_path):
    field = SimulatedField(4, 20, layout=ONE)
    field.faults = [Fault(loop, span, 1, "broken", 4) for loop in range(6, 10) for span in (0, 1, 2)]
    field.faults.append(Fault(15, 1, 4, since=7))
    site = installed(tmp_path, field, 0)
    for day in range(11):
        stream(site, write_night(field, day, Recording(), tmp_path, "waves"))
    assert sent(site) == [("summary", None), ("new_fault", "NW16")]
    assert [(storm.night, len(storm.spans)) for storm in site.folder.nights.diagnosis()[1].storms] == [
        (date(2025, 9, 5), 12)
    ]


def test_argon_is_priced_recorded_and_then_expected_and_a_survey_narrows_the_count(cli, tmp_path):
    field = SimulatedField(4, 12, layout=ONE)
    field.faults = [Fault(3, 1, 6, repaired=7), Fault(3, 1, 6, "argon", since=7)]
    site = installed(tmp_path, field, 7)
    before = site.folder.nights.diagnosis()[1]
    assert before.ranking[0].cost.argon_cost == 300 * before.ranking[0].cost.tubes
    record = {"loop": "NW04", "span": "B-C", "finding": "argon_filled", "date": "2025-09-07"}
    with client_of(site) as client:
        assert "how many receivers" in client.post("/api/v1/inspections", json=record).text
        assert client.post("/api/v1/inspections", json=record | {"receivers": 6}).status_code == 201
    stream(site, *(write_night(field, day, Recording(), tmp_path, "waves") for day in range(7, 11)))
    assert "vacuum_loss" not in verdicts(site).values()

    def width():
        fewest, most = site.folder.nights.diagnosis()[1].state.failed_receivers_range
        return most - fewest

    without, survey = width(), write_survey(field, 8, tmp_path / "survey.csv")
    cli("survey", survey, "--plant", tmp_path / "plant.toml", "--data", tmp_path / "data")
    site.job.run(GO)
    assert width() < without
