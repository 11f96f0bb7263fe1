"""Spoilt archives: what is found, what is said, and that none of it becomes a verdict."""

import re
from dataclasses import replace
from datetime import timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.pipeline.left_out import WORDS
from service.pipeline.night import Earlier, measure
from service.pipeline.notebook import analyze
from service.simulator.field import HARDSHIPS, Layout, SimulatedField
from service.simulator.night import Recording, simulate_night
from tests.support.processes import ROOT
from tests.support.sites import client_of, plant_with, stream
from tests.support.spoiling import replaced
from tests.validation.nights import measured_nights, plant_of, samples_of
from tof.screening.checks import Check

pytestmark = pytest.mark.slow
NIGHTS = 6
SOME_HOURS = slice(700, 1200)  # of the small field's rows


def bridged(rows, columns, how):
    rows.loc[SOME_HOURS, columns] = np.nan
    return rows.assign(**getattr(rows[columns], how)())


def sensors(rows, subfield=""):
    return list(rows.filter(regex=f"^{subfield}.*_T[A-E]$").columns.drop("NW01_TC", errors="ignore"))


def clamped(rows):
    return rows.assign(**rows[sensors(rows)].clip(lower=round(rows.SE02_TA.quantile(0.3))))


MISHAPS = {
    "filled": ("NE03_TB", lambda rows: bridged(rows, ["NE03_TB"], "interpolate")),
    "held": ("SW02_TD", lambda rows: bridged(rows, sensors(rows, "SW02"), "ffill")),
    "clamped": ("SE02_TE", clamped),
    "copied": ("SE02_TB", lambda rows: rows.assign(SE02_TB=rows.SE01_TB)),
    "fahrenheit": ("SW01_TA", lambda rows: rows.assign(SW01_TA=rows.SW01_TA * 1.8 + 32)),
    "meter_reversed": ("NW_FLOW", lambda rows: rows.assign(NW_FLOW=-rows.NW_FLOW)),
    "meter_cut_off": ("NW_FLOW", lambda rows: rows.assign(NW_FLOW=0.0)),
    "meter_scale": ("NW_FLOW", lambda rows: rows.assign(NW_FLOW=rows.NW_FLOW**0.5)),
    "weather_stuck": ("AMBIENT", lambda rows: rows.assign(AMBIENT=21.5)),
    "weather_unit": ("AMBIENT", lambda rows: rows.assign(AMBIENT=rows.AMBIENT + 273.15)),
    "dni_offset": ("DNI", lambda rows: rows.assign(DNI=rows.DNI + 12)),
    "clock": ("NE01_TA", lambda rows: rows.assign(**rows.filter(regex="^NE").shift(180))),
}


@pytest.mark.parametrize("check", MISHAPS)
def test_a_mishap_is_named_with_its_tag_and_the_rest_of_the_night_counts(small, tmp_path, check):
    tag, spoil = MISHAPS[check]
    spoil(pd.read_parquet(small.files[1])).to_parquet(tmp_path / "night.parquet")
    found = analyze([tmp_path / "night.parquet"], small.plant)
    assert [one.check for one in found.left_out if tag in one.tags] == [check]
    assert [sensor.tag for sensor in found.sensors if sensor.fault == "frozen"] == ["NW01_TC"]
    now, clean = (
        np.array([x.mass_flow_kg_s for x in one.loops]) for one in (found.nights[0], small.analysis.nights[1])
    )
    # The flow is that of the hours which are left, so only the shares must stay.
    np.testing.assert_allclose(now / now.mean(), clean / clean.mean(), rtol=0.06)


def test_rows_that_are_stored_twice_an_hour_apart_are_named(small, tmp_path):
    rows = pd.read_parquet(small.files[1])
    rows.iloc[880:1060, 1:] = rows.iloc[700:880, 1:].to_numpy()
    rows.to_parquet(tmp_path / "night.parquet")
    (found,) = (one for one in analyze([tmp_path / "night.parquet"], small.plant).left_out if one.check == "repeated")
    assert (found.hours, "time zone" in found.remedy) == (pytest.approx(2, abs=0.1), True)


def test_a_clock_that_all_tags_share_shows_by_sunlit_oil_in_the_dark(small, tmp_path):
    rows = pd.read_parquet(small.files[1])
    sunlit = np.clip((400 - np.arange(len(rows))) / 60, 0, 1)  # for over two hours of the record
    rows.assign(**rows.filter(regex="_TE$").add(60 * sunlit, axis=0)).to_parquet(tmp_path / "night.parquet")
    found = analyze([tmp_path / "night.parquet"], small.plant)
    assert (found.nights[0].usable, "late_sun" in [one.check for one in found.left_out]) == (True, True)


@pytest.mark.parametrize("dead", ["none", "NW02_T[ABC]", "NW.._TA"])
def test_clocks_that_have_drifted_apart_are_named_and_set_right_and_the_flows_say_how_sure_they_are(dead):
    field, recording = SimulatedField(5, 32, layout=Layout(subfields=("NW",))), Recording()
    plant, night, random = (
        plant_of(field, recording),
        simulate_night(field, 0, recording, "waves"),
        np.random.default_rng(0),
    )
    late = {
        tag: np.interp(night.time_s + random.uniform(-120, 120), night.time_s, night.tags[tag])
        for tag in plant.temperature_tags
    } | {tag: night.time_s * np.nan for tag in plant.temperature_tags if re.match(dead, tag)}
    clean, drifted = (
        measure(plant, field.first_night, samples_of(one)).result
        for one in (night, replace(night, tags=night.tags | late))
    )
    assert [[one.check for one in found.left_out] for found in (clean, drifted)] == [[], ["clocks_apart"]]
    assert drifted.misfits == ()
    (true_kg_s, _), (flow_kg_s, u95_kg_s) = (
        np.array([(one.mass_flow_kg_s, one.mass_flow_u95_kg_s) for one in found.loops], float).T
        for found in (clean, drifted)
    )
    assert np.isnan(flow_kg_s).sum() == dead.startswith("NW02")
    assert np.nanstd(flow_kg_s / true_kg_s) < (0.09 if dead == "NW.._TA" else 0.055)
    assert np.mean(np.abs(flow_kg_s - true_kg_s) < u95_kg_s) > 0.85


def test_a_time_offset_in_the_plant_file_sets_a_clock_right(small, tmp_path):
    MISHAPS["clock"][1](pd.read_parquet(small.files[1])).to_parquet(tmp_path / "night.parquet")
    plant = plant_with(small, tmp_path, ("[input]", '[input]\ntime_offsets = [{ tags = "NE*", minutes = -60 }]'))
    assert "clock" not in [one.check for one in analyze([tmp_path / "night.parquet"], plant).left_out]


def test_a_trouble_that_lasts_is_one_trouble_on_the_page_and_in_the_api(site, small):
    for count, day in enumerate((0, 1, 3, 4), 1):
        stream(site, MISHAPS["meter_reversed"][1](pd.read_parquet(small.files[day])))
        assert [t.key for t in site.status.troubles() if t.kind == "data"] == ["meter_reversed/NW_FLOW"] * (count >= 3)
    with client_of(site) as client:
        (meter,) = (one for one in client.get("/api/v1/left-out").json()["left_out"] if one["tags"] == ["NW_FLOW"])
        assert (meter["nights"], meter["remedy"] in client.get("/data").text) == (4, True)
        assert "meter_reversed,NW_FLOW," in client.get("/api/v1/left-out?format=csv&date=2025-09-01").text


def test_each_check_has_its_words_and_a_row_in_the_manual():
    manual = (ROOT / "docs/screening.md").read_text(encoding="utf-8")
    assert [check for check in Check if check not in WORDS or f"`{check.value}`" not in manual] == []


@pytest.mark.parametrize(
    "recording", [Recording(), Recording(10, deadband_k=0.2), Recording(10, door_k=0.5)], ids=["means", "band", "door"]
)
def test_little_is_taken_out_of_an_unspoilt_archive(recording):
    field = SimulatedField(21, 12, layout=Layout(subfields=("NW",)))
    nights = [found.measurement for _, found in measured_nights(field, recording, [None] * 3)]
    assert sum(one.hours * len(one.tags) for night in nights for one in night.removed) < 0.01 * 60 * 3 * 11


@cache
def sound_nights():
    field = SimulatedField(31, 12, layout=Layout(subfields=("NW",)))
    field.hardships = set(HARDSHIPS)
    nights = [samples_of(simulate_night(field, day, Recording())) for day in range(NIGHTS)]
    return field, plant_of(field, Recording()), nights


@settings(max_examples=15)
@given(
    st.one_of(st.sets(st.integers(0, 59), min_size=1, max_size=12), st.just(range(5, 10)), st.just(range(60))),
    st.sampled_from(["line", "held", "constant", "ramp", "other"]),
    st.integers(0, 560),
    st.integers(10, 700),
    st.floats(-1, 1),
    st.sets(st.integers(0, NIGHTS - 1), min_size=1, max_size=3),
)
def test_no_replaced_stretch_makes_a_vacuum_loss_of_a_sound_field(rows, how, start, length, size, days):
    assert_no_vacuum_loss(rows, how, start, length, size, days)


def test_all_tags_of_the_field_get_other_tags_values_for_half_a_night():
    assert_no_vacuum_loss(range(60), "other", 286, 361, 1.0, {0})


def assert_no_vacuum_loss(rows, how, start, length, size, days):
    field, plant, nights = sound_nights()
    diagnoser, earlier, tags = plant.diagnoser().loops, None, plant.temperature_tags
    for day, samples in enumerate(nights):
        if day in days:
            clean_c = np.array([samples[tag].value for tag in tags])
            spoilt_c = replaced(clean_c, rows, start, min(start + length, clean_c.shape[1]), how, size)
            samples = samples | {t: samples[t]._replace(value=c) for t, c in zip(tags, spoilt_c, strict=True)}
        night = field.first_night + timedelta(day)
        if measured := measure(plant, night, samples, earlier=earlier).measurement:
            diagnoser.add_night(night, measured)
            earlier = Earlier.of(night, measured)
        if day in (max(days), NIGHTS - 1):
            assert [row.evidence for row in diagnoser.diagnosis().ranking if row.verdict == "vacuum_loss"] == []
