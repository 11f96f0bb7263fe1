"""Hydrogen from the hours out of focus, in every form of focus tag."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from ingest.messages.buffer import SampleBuffer
from ingest.messages.decoding import Reading
from ingest.samples import Flag, state_number
from ingest.tags import TagMatcher
from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.plant.sun import up_west_south
from service.running.installation import Installation
from service.simulator.example import write_night, write_plant
from service.simulator.field import Fault, Layout, SimulatedField
from service.simulator.night import Recording
from tests.support.sites import client_of, plant_with, same_as, stream

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def dumping(tmp_path_factory):
    """NW04 C-D has hydrogen that getters hold by night, and NW07 C-D has air."""
    folder, layout = tmp_path_factory.mktemp("dumping"), Layout(subfields=("NW",), focus_tags=True)
    field = SimulatedField(8, 10, layout=layout)
    field.faults = [Fault(3, 2, 14, "getter"), Fault(6, 2, 6)]
    path = write_plant(field, Recording(), folder)
    path.write_text(path.read_text(encoding="utf-8") + "\n[service]\nsettle_s = 4\n", encoding="utf-8")
    files = [write_night(field, day, Recording(), folder) for day in range(10)]
    return SimpleNamespace(field=field, path=path, files=files, analysis=analyze(files, load_plant(path)))


def spans(analysis):
    return {(row.loop, span.span): span for row in analysis.ranking for span in row.spans}


def test_hydrogen_is_found_sized_and_ranked_first_and_air_is_not_called_so(dumping):
    found = spans(dumping.analysis)
    flagged = {place: span.kind for place, span in found.items() if span.verdict == "vacuum_loss"}
    assert flagged == {("NW04", "C-D"): "hydrogen", ("NW07", "C-D"): "gas"}
    for fault, span in zip(dumping.field.faults, (found[place] for place in sorted(flagged)), strict=True):
        assert abs(span.hot_excess_loss_w - dumping.field.excess_w(fault, fluid_c=350)) < span.hot_excess_loss_u95_w
    assert dumping.analysis.ranking[0].loop == "NW04"
    assert {"settling", "partial_focus"} <= {one.check for one in dumping.analysis.left_out}


def test_the_nights_alone_miss_it_and_say_so_and_give_the_other_spans_the_same(dumping, tmp_path):
    analysis = analyze(dumping.files, plant_with(dumping, tmp_path, ("\nfocus_tag", "\n# focus_tag")))
    assert (spans(analysis)["NW04", "C-D"].verdict, analysis.hydrogen) == ("ok", None)
    assert all(words in " ".join(analysis.limits) for words in ("Hydrogen can hide", "collectors 3 to 4", "MWh"))
    sizes = [{place: span.excess_loss_w for place, span in spans(one).items()} for one in (analysis, dumping.analysis)]
    sizes[0]["NW04", "C-D"] = max(sizes[0]["NW04", "C-D"], 0)  # a flagged span's is never negative
    assert sizes[0] == sizes[1]


def as_words(focus, time_ns):
    return np.select([focus == 1, focus == 0], ["Track", "DEFOCUS"], "offset")


def as_angles(focus, time_ns):
    up, west, _ = up_west_south(time_ns, 37.23, -3.07)
    return 90 + np.degrees(np.arctan2(west, up))[:, None] + np.select([focus == 1, focus == 0], [0.1, -8], -2)


@pytest.mark.parametrize(
    ("form", "meaning", "suffix"),
    [
        (as_words, 'in_focus = ["TRACK"]\nout_of_focus = ["Defocus"]', "csv"),
        (as_words, 'in_focus = ["TRACK"]\nout_of_focus = ["Defocus"]', "parquet"),
        (lambda focus, _: focus > 0, "", "parquet"),
        (as_angles, 'kind = "angle"', "parquet"),
    ],
)
def test_each_form_of_tag_gives_the_same_hot_loss(dumping, tmp_path, form, meaning, suffix):
    rows = pd.concat(map(pd.read_parquet, dumping.files))
    tags = rows.filter(like="TRACK").columns
    rows[tags] = form(rows[tags].to_numpy(), rows.timestamp.dt.as_unit("ns").astype("int64").to_numpy())
    getattr(rows, f"to_{suffix}")(file := tmp_path / f"all.{suffix}", index=False)
    found = analyze([file], plant_with(dumping, tmp_path, ("\n[focus]\n", f"\n[focus]\n{meaning}\n")))
    now, then = (spans(one)["NW04", "C-D"].hot_excess_loss_w for one in (found, dumping.analysis))
    assert now == pytest.approx(then, rel=0.02)


def test_a_tag_that_stows_the_field_is_enough(dumping, tmp_path):
    rows = pd.concat(map(pd.read_parquet, dumping.files))
    rows["STOW"] = np.where((rows.NW04_SCA3_TRACK == 0) & (rows.NW04_SCA4_TRACK == 0), "on", "off")
    rows.to_parquet(tmp_path / "all.parquet", index=False)
    changes = ("\nfocus_tag", "\n# focus_tag"), ("\n[focus]\n", '\n[focus]\nstow_tag = "STOW"\nstowed = ["ON"]\n')
    found = analyze([tmp_path / "all.parquet"], plant_with(dumping, tmp_path, *changes))
    assert [place for place, span in spans(found).items() if span.kind == "hydrogen"] == [("NW04", "C-D")]
    assert spans(found)["NW04", "A-B"].hot_excess_loss_w is None  # the sun still heated it


def test_a_message_may_carry_a_state_but_a_temperature_may_not(dumping):
    plant = load_plant(dumping.path)
    buffer = SampleBuffer(TagMatcher(plant.tags), plant.input)
    values = {"NW01_SCA1_TRACK": "Stow", "NW01_SCA2_TRACK": True, "NW01_TA": "Stow"}
    buffer.add(Reading(tag, "2025-09-01T12:00:00Z", value, Flag.GOOD) for tag, value in values.items())
    stow, tracking, temperature = (buffer.samples()[tag] for tag in values)
    assert (stow.value[0], tracking.value[0], temperature.flag[0]) == (state_number("STOW"), 1, Flag.NOT_A_NUMBER)


def test_the_job_gives_the_same_and_shows_it_everywhere(dumping, tmp_path):
    site = Installation(plant_with(dumping, tmp_path), tmp_path / "data")
    tables = [pd.read_parquet(file) for file in dumping.files]
    stream(site, *(table[table.DNI < 100] for table in tables))
    assert site.folder.nights.diagnosis()[1].hydrogen is None
    stream(site, *(table[table.DNI >= 100] for table in tables))
    assert same_as(site, dumping.analysis)
    with client_of(site) as client:
        assert client.get("/api/v1/hydrogen").json()["hydrogen"] == json.loads(dumping.analysis.to_json())["hydrogen"]
        assert 'troughwatch_hot_spans{finding="hydrogen"} 1.0' in client.get("/metrics").text
        assert "Loss at 350 °C over time" in client.get("/").text
        assert "At 350 °C" in client.get("/loops/NW04").text
