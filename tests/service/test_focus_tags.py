"""Focus tags and meters that are wrong by day. The oil decides, and the message names the right setting."""

import re
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from service.pipeline.notebook import analyze
from service.plant.loading import load_plant
from service.plant.sun import up_west_south
from service.simulator.example import write_night, write_plant
from service.simulator.field import Layout, SimulatedField
from service.simulator.night import Recording
from service.simulator.optics import Flaw, Optics
from tests.support.sites import plant_with

pytestmark = [pytest.mark.xdist_group("focus"), pytest.mark.slow]
ANGLES = ("\n[focus]\n", '\n[focus]\nkind = "angle"\n')


@pytest.fixture(scope="module")
def sunny(tmp_path_factory):
    """NW02's third collector is weak, and NW05's first is stowed."""
    folder, field = (
        tmp_path_factory.mktemp("sunny"),
        SimulatedField(23, 12, date(2025, 5, 2), Layout(("NW",), focus_tags=True)),
    )
    field.optics = Optics(flaws=[Flaw(1, 2, "weak", 0.25), Flaw(4, 0, "stowed")], dumping=True)
    path = write_plant(field, Recording(), folder)
    rows = pd.concat(pd.read_parquet(write_night(field, day, Recording(), folder)) for day in range(5))
    rows = rows.reset_index(drop=True)
    return SimpleNamespace(
        path=path, rows=rows, tags=list(rows.filter(like="TRACK")), clean=analyze(rows, load_plant(path))
    )


def named(analysis):
    return [[(one.loop, one.collector) for one in table] for table in (analysis.collectors, analysis.idle)]


def angles(rows, tags, noon_deg=90, sign=1):
    up, west, _ = up_west_south(rows.timestamp.dt.as_unit("ns").astype("int64").to_numpy(), 37.23, -3.07)
    return noon_deg + sign * np.degrees(np.arctan2(west, up))[:, None] - 8 * (1 - rows[tags].to_numpy())


@pytest.mark.parametrize(
    ("spoil", "changes", "check", "setting"),
    [
        (lambda rows, tags: 1 - rows[tags], (), "focus_meaning", "in_focus = [0], out_of_focus = [1]"),
        (lambda rows, tags: 100 * rows[tags], (), "focus_meaning", "in_focus = [100], out_of_focus = [0]"),
        (lambda rows, tags: rows[tags].shift(120), (), "focus_clock", "minutes = -120"),
        (
            lambda rows, tags: angles(rows, tags, 0),
            (ANGLES,),
            "focus_meaning",
            'noon_angle_deg = 0, angle_grows = "west"',
        ),
        (lambda rows, tags: angles(rows, tags, 90, -1), (ANGLES,), "focus_meaning", '= 90, angle_grows = "east"'),
    ],
)
def test_a_wrong_meaning_changes_no_finding_and_the_right_one_is_named(sunny, tmp_path, spoil, changes, check, setting):
    rows = sunny.rows.copy()
    rows[sunny.tags] = spoil(rows, sunny.tags)
    found = analyze(rows, plant_with(sunny, tmp_path, *changes))
    assert named(found) == named(sunny.clean) == [[("NW02", 3)], [("NW05", 1)]]
    assert any(setting in re.sub(r"-?(\d+)\.0", r"\1", one.remedy) for one in found.left_out if one.check == check)


def test_one_encoders_offset_names_its_tag_and_no_collector(sunny, tmp_path):
    rows = sunny.rows.copy()
    rows[sunny.tags] = angles(rows, sunny.tags)
    rows["NW07_SCA2_TRACK"] += 7
    found = analyze(rows, plant_with(sunny, tmp_path, ANGLES))
    assert named(found) == named(sunny.clean)
    assert any("NW07_SCA2_TRACK" in one.tags for one in found.left_out if one.check == "stale_focus")


@pytest.mark.parametrize(
    "beyond", [lambda flow, top: flow.clip(upper=top), lambda flow, top: flow.where(flow < top, 0)]
)
def test_a_meter_beyond_its_range_is_named_and_keeps_the_lost_heat(sunny, beyond):
    rows = sunny.rows.assign(NW_FLOW=beyond(sunny.rows.NW_FLOW, 0.7 * sunny.rows.NW_FLOW.max()))
    found = analyze(rows, load_plant(sunny.path))
    assert (named(found), "meter_range" in [one.check for one in found.left_out]) == (named(sunny.clean), True)
    assert found.lost_heat.idle == pytest.approx(sunny.clean.lost_heat.idle, rel=0.12)


def test_a_loop_over_its_oils_limit_is_named(sunny):
    rows = sunny.rows.copy()
    sensors = rows.filter(regex="_T[A-E]").columns
    rows[sensors] = 0.95 * rows[sensors]
    rows["NW08_TE"] += 35 * (rows.NW08_TE > 355)
    assert [one.loop for one in analyze(rows, load_plant(sunny.path)).valves if one.overheats_since] == ["NW08"]
