"""Exports as other plants write them, drafts of a plant file, and its check against the data."""

import re

import numpy as np
import pandas as pd
import pytest

from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.setup.tags import find_naming
from service.simulator.example import write_night
from service.simulator.field import SimulatedField
from service.simulator.night import Recording
from tests.support.processes import SHARED, needs_shared
from tests.support.sites import plant_with

EXPORTS = SHARED / "data" / "exports"
CASES = sorted(case for case in EXPORTS.glob("*/*") if case.parent.name != "init")
REFUSED = {
    "epoch-rounded-by-excel": "a spreadsheet has rounded them",
    "header-says-mst": "may or may not include summer time",
    "joined-files-columns-reordered": "Split the file at this line",
    "labview-lvm": "Export with a date and a time in each row",
    "tags-in-rows": "transpose the table",
    "twelve-hour-no-marker": "Export with a 24-hour clock",
    "units-row-fahrenheit": "is in °F",
}


def rows(table):
    stamps = pd.to_datetime(table.timestamp, utc=True, format="ISO8601").dt.round("ms")
    return sorted(zip(table.tag.astype(str), stamps, table.value.astype(float).round(2), strict=True))


@needs_shared
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_an_export_is_read_rightly_or_its_refusal_shows_the_way(cli, case, tmp_path):
    plant, data = tmp_path / "plant.toml", tmp_path / "data"
    plant.write_text(text := (case / "plant.toml").read_text(encoding="utf-8"), encoding="utf-8")
    command = ["import", *(f for f in case.iterdir() if f.stem not in ("plant", "expected")), "--plant", plant]
    if case.name in REFUSED:
        said = cli(*command, "--data", data, status=2).err
        assert REFUSED[case.name] in " ".join(said.split())
        if not (settings := "\n".join(re.findall(r"^  (\w+ = .*)", said, re.MULTILINE))):
            return
        plant.write_text(
            f"{text}\n[input]\n{settings}\n"
            if "[input]" not in text
            else text.replace("[input]", f"[input]\n{settings}")
        )
    cli(*command, "--data", data)
    cli("export", "--data", data, tmp_path / "out.parquet")
    stored = rows(pd.read_parquet(tmp_path / "out.parquet"))
    assert stored == rows(pd.read_csv(case / "expected.csv")) if (case / "expected.csv").exists() else stored


@needs_shared
@pytest.mark.parametrize("case", sorted(EXPORTS.glob("init/*")), ids=lambda case: case.name)
def test_a_draft_has_the_loops_and_sensors_of_the_file_written_by_hand(cli, case, tmp_path):
    cli("init", case / "input.csv", "--out", tmp_path / "plant.toml")
    drafted, written = (
        sorted([sensor.tag for sensor in loop.sensors] for loop in load_plant(folder / "plant.toml").field.loops)
        for folder in (tmp_path, case)
    )
    assert drafted == written


def misfits(small, folder, *changes, table=lambda rows: rows):
    table(pd.read_parquet(small.files[0])).to_parquet(folder / "night.parquet")
    (night,) = analyze([folder / "night.parquet"], plant_with(small, folder, *changes)).nights
    return " ".join(misfit.message for misfit in night.misfits)


def test_a_right_plant_file_has_no_misfit(small):
    assert [night.misfits for night in small.analysis.nights if night.misfits] == []


def test_sensors_out_of_order(small, tmp_path):
    said = misfits(small, tmp_path, ("B = 223.3, C = 393.8, D", "C = 223.3, B = 393.8, D"))
    assert "the oil cools in the order A, B, C, D, E" in said


def test_a_span_whose_time_belies_its_length(small, tmp_path):
    assert "sensor E at a time that does not fit its place" in misfits(small, tmp_path, ("E = 621.2", "E = 721.2"))
    said = misfits(small, tmp_path, ("E = 621.2", "E = 650"))
    assert float(re.search(r"span D-E is 106 m long.* as for (\d+) m", said)[1]) == pytest.approx(77.2, rel=0.1)


def test_a_meter_in_another_unit(small, tmp_path):
    rows = pd.read_parquet(small.files[0])
    rows.assign(NE_FLOW=rows.NE_FLOW * 3.6).to_parquet(tmp_path / "night.parquet")
    (found,) = (one for one in analyze([tmp_path / "night.parquet"], small.plant).left_out if one.tags == ("NE_FLOW",))
    assert re.search("reads 3.* times .* fits t/h", f"{found.cause} {found.remedy}")


def test_a_tag_of_another_loop(small, tmp_path):
    field = SimulatedField(small.field.seed, 4)
    field.flow_share[[9, 11]] = 0.85, 1.15
    night = pd.read_parquet(write_night(field, 0, Recording(20), tmp_path, "preheat"))
    said = misfits(small, tmp_path, table=lambda _: night.rename(columns={"SE02_TB": "SE04_TB", "SE04_TB": "SE02_TB"}))
    assert re.search("SE02_TB does not keep pace.*It fits SE04", said)


def test_a_list_places_focus_tags_of_any_name(cli, tmp_path):
    rows = [f"T{loop}{name},NW,NW0{loop},{name}," for loop in (1, 2) for name in "AB"]
    rows += [f"K{loop * 7 + at},NW,NW0{loop},SCA{at},focus" for loop in (1, 2) for at in (2, 1)]
    (tmp_path / "list.csv").write_text("\n".join(["tag,subfield,loop,sensor,kind", *rows]))
    cli("init", tmp_path / "list.csv", "--out", tmp_path / "plant.toml")
    assert [loop.focus_tags for loop in load_plant(tmp_path / "plant.toml").field.loops] == [
        ("K8", "K9"),
        ("K15", "K16"),
    ]


def test_a_lists_first_row_needs_no_number(cli, tmp_path):
    rows = [f"T{loop}{name},NW,NW0{loop},{name},{100 * at + 70}," for loop in (1, 2) for at, name in enumerate("AB")]
    (tmp_path / "list.csv").write_text("\n".join(["tag,subfield,loop,sensor,position_m,kind", "FT,NW,,,,flow", *rows]))
    cli("init", tmp_path / "list.csv", "--out", tmp_path / "plant.toml")
    assert load_plant(tmp_path / "plant.toml").file.subfields[0].flow_tag == "FT"


@pytest.mark.parametrize(("apart_k", "locked_k"), [(12, 0), (0, 60)])
def test_subfields_at_other_temperatures_and_a_locked_loop_do_not_confuse_the_names(apart_k, locked_k):
    random = np.random.default_rng(3)
    low = {
        f"{subfield}{loop:02}_T{sensor}": 150
        + place * apart_k
        - locked_k * ((subfield, loop) == ("SE", 10))
        + own_k
        - at * drop_k
        + random.normal(0, 0.2)
        for place, subfield in enumerate(("NW", "NE", "SW", "SE"))
        for loop, (own_k, drop_k) in enumerate(random.normal((0, 2), (1.5, 0.2), (10, 2)), 1)
        for at, sensor in enumerate("ABCDE")
    }
    assert find_naming(low).sensors == list("ABCDE")
