import json
import subprocess
import sys

import pandas as pd
import pytest

from service.pipeline.traces import dark_bounds_ns
from service.plant.loading import load_plant
from tests.support.processes import ROOT, SHARED, needs_shared


def score(script, *arguments):
    scored = subprocess.run([sys.executable, SHARED / script, *arguments], capture_output=True, text=True, check=False)
    assert scored.returncode == 0, scored.stdout


@needs_shared
def test_flow_on_the_measured_pipe_bench_of_sartor(cli):
    bench = SHARED / "data/pipe-bench"
    meter = pd.read_csv(bench / "flow-meter.csv", dtype={"run": str}).set_index("run").mass_flow_kg_s
    nights = json.loads(cli("analyze", *bench.glob("1*.csv"), "--plant", bench / "plant.toml", "--json").out)["nights"]
    assert [(night["date"], night["source"]) for night in nights] == [(None, f"{run}.csv") for run in meter.index]
    for night, true_kg_s in zip(nights, meter, strict=True):
        (loop,) = night["loops"]
        assert abs(loop["mass_flow_kg_s"] - true_kg_s) < min(0.05 * true_kg_s, loop["mass_flow_u95_kg_s"])
        assert loop["heat_loss_w"] - loop["heat_loss_u95_w"] < 0.46 * 39 * 35  # the pipe's loss at its warmest
        assert loop["heat_loss_w"] + loop["heat_loss_u95_w"] > 0


@needs_shared
def test_the_clean_step_of_the_copper_pipe_is_answered(cli):
    folder = SHARED / "data/copper-pipe"
    printed = cli("analyze", folder / "warm-step.csv", "--plant", folder / "plant.toml", "--json")
    (loop,) = json.loads(printed.out)["nights"][0]["loops"]
    assert abs(loop["mass_flow_kg_s"] - 0.52) < min(0.15 * 0.52, loop["mass_flow_u95_kg_s"])


@needs_shared
@pytest.mark.parametrize("name", ["outlet", "pulses"])
def test_scores_on_the_measured_runs_of_condat(cli, tmp_path, name):
    folder = SHARED / "data/condat" / name
    (tmp_path / "out.json").write_text(cli("analyze", folder / "runs", "--plant", folder / "plant.toml", "--json").out)
    score("score_runs.py", tmp_path / "out.json", folder / "flow-meter.csv")


def test_json_has_the_promised_names_in_any_file_order(cli, small):
    text = cli("analyze", *small.files[::-1], "--plant", small.path, "--json").out
    assert text.strip() == small.analysis.to_json()
    result = json.loads(text)
    night, unusable, row = result["nights"][0], result["nights"][2], result["ranking"][0]
    assert {"plant", "nights", "ranking", "sensors"} <= result.keys()
    assert (night["date"], night["usable"], night["reason"]) == ("2025-09-01", True, None)
    assert {"loop", "status", "mass_flow_kg_s", "mass_flow_u95_kg_s", "heat_loss_w", "heat_loss_u95_w"} <= night[
        "loops"
    ][0].keys()
    assert night["loops"][0]["peak_method"].keys() == {"mass_flow_kg_s", "temperature_drop_k", "heat_loss_w"}
    assert (unusable["usable"], unusable["loops"][0]["status"], unusable["loops"][0]["heat_loss_w"]) == (
        False,
        "locked",
        None,
    )
    assert {"excess_loss_w", "excess_loss_u95_w", "reference_loss_w", "peak_method_flag"} <= row.keys()
    assert {"span", "verdict", "since", "excess_loss_w"} <= row["spans"][0].keys()
    flagged = [
        (r["rank"], r["loop"], r["span"], r["since"]) for r in result["ranking"] if r["verdict"] == "vacuum_loss"
    ]
    assert flagged == [(1, "NE02", "B-C", None), (2, "SE03", "C-D", "2025-09-07")]
    assert [(sensor["tag"], sensor["fault"]) for sensor in result["sensors"]] == [("NW01_TC", "frozen")]


def test_summary_and_file_report(cli, small, tmp_path):
    pd.read_parquet(small.files[0]).rename(columns={"NW02_TA": "NW02-TA"}).to_csv(tmp_path / "a.csv", index=False)
    printed = cli("analyze", tmp_path / "a.csv", *small.files[1:], "--plant", small.path)
    assert "9 of 10 nights usable" in printed.out
    assert "pumps were stopped" in printed.out
    assert printed.out.index("NE02") < printed.out.index("SE03")
    assert "a.csv: wide, 2025-08-31 20:28 CEST to 2025-09-01 07:57 CEST, 86 of 87 tags" in printed.err
    assert "No samples for NW02_TA (nearest: NW02-TA)" in cli("analyze", tmp_path / "a.csv", "--plant", small.path).err


def first_night(cli, tmp_path, table, plant_text, status=0):
    table.to_parquet(tmp_path / "night.parquet")
    (tmp_path / "plant.toml").write_text(plant_text, encoding="utf-8-sig")
    printed = cli("analyze", tmp_path / "night.parquet", "--plant", tmp_path / "plant.toml", "--json", status=status)
    return printed.err if status else json.loads(printed.out)["nights"][0]


def test_units_are_set_in_the_plant_file(cli, small, tmp_path):
    table, text = pd.read_parquet(small.files[0]), small.path.read_text(encoding="utf-8")
    table[[*small.plant.temperature_tags, "AMBIENT"]] += 273.15
    table[table.filter(like="FLOW").columns] *= 3.6
    assert "fluid and temperature_unit in the plant file" in first_night(cli, tmp_path, table, text, status=2)
    night = first_night(
        cli, tmp_path, table, text.replace("[input]", '[input]\ntemperature_unit = "K"\nflow_unit = "t/h"')
    )
    assert night["loops"][3]["mass_flow_kg_s"] == pytest.approx(
        small.analysis.nights[0].loops[3].mass_flow_kg_s, rel=1e-4
    )


def test_oil_in_kelvin_beside_air_in_celsius_and_a_header_that_says_so(cli, small, tmp_path):
    table, text = pd.read_parquet(small.files[0]), small.path.read_text(encoding="utf-8")
    table[small.plant.temperature_tags] += 273.15
    table = table.rename(columns={tag: f"{tag} [K]" for tag in small.plant.temperature_tags})
    assert 'Set temperature_unit = "K"' in first_night(cli, tmp_path, table, text, status=2)
    text = text.replace("[input]", '[input]\ntemperature_unit = "K"')
    assert "ambient_unit" in first_night(cli, tmp_path, table, text)["left_out"][0]["remedy"]
    assert first_night(cli, tmp_path, table, text.replace("[input]", '[input]\nambient_unit = "C"'))["usable"]


def test_an_export_of_a_few_loops_says_so(cli, small, tmp_path):
    table = pd.read_parquet(small.files[0]).filter(regex="timestamp|^NW")
    reason = first_night(cli, tmp_path, table, small.path.read_text(encoding="utf-8"))["reason"]
    assert reason.startswith("12 of 16 loops have no samples")


def test_data_too_coarse_says_what_to_ask_for(cli, small, tmp_path):
    table, text = pd.read_parquet(small.files[0]), small.path.read_text(encoding="utf-8")
    assert "a sample every minute" in first_night(cli, tmp_path, table[::30], text)["reason"]
    table[small.plant.temperature_tags] = (table[small.plant.temperature_tags] / 5).round() * 5
    assert "a deadband" in first_night(cli, tmp_path, table, text)["reason"]


def test_a_long_table_of_changes_only_gives_the_same_flows(cli, small, tmp_path):
    for day, usable in ((0, True), (2, False)):
        rows = []
        for tag, values in pd.read_parquet(small.files[day]).set_index("timestamp").items():
            last = -99
            rows += [
                (tag, time, last := value)
                for time, value in values.items()
                if abs(value - last) > (0.01 if "FLOW" in tag else 0.199)
            ]
        night = first_night(
            cli,
            tmp_path,
            pd.DataFrame(rows, columns=["tag", "timestamp", "value"]),
            small.path.read_text(encoding="utf-8"),
        )
        clean = small.analysis.nights[day]
        assert (night["usable"], night["reason"]) == (usable, clean.reason)
        assert [loop["mass_flow_kg_s"] or 0 for loop in night["loops"]] == pytest.approx(
            [loop.mass_flow_kg_s or 0 for loop in clean.loops], rel=0.01
        )


def test_without_a_dni_tag_the_suns_position_decides(cli, small, tmp_path):
    table, text = pd.read_parquet(small.files[0]).drop(columns="DNI"), small.path.read_text(encoding="utf-8")
    night = first_night(cli, tmp_path, table.assign(timestamp=table.timestamp - pd.Timedelta(hours=3)), text)
    assert night["hours_used"] == pytest.approx(small.analysis.nights[0].hours_used - 2.75, abs=0.15)
    night = first_night(cli, tmp_path, table[:600].assign(timestamp=table.timestamp - pd.Timedelta(hours=5)), text)
    assert ({loop["status"] for loop in night["loops"]}, "The sun shone" in night["reason"]) == ({"daylight"}, True)


def test_a_reason_of_many_nights_is_printed_once(cli, small, tmp_path):
    idle = pd.read_parquet(small.files[2])
    pd.concat(idle.assign(timestamp=idle.timestamp + pd.Timedelta(days=days)) for days in range(3)).to_parquet(
        tmp_path / "a.parquet"
    )
    printed = cli("analyze", tmp_path / "a.parquet", "--plant", small.path, "--report", tmp_path / "a.html").out
    for text in (printed, (tmp_path / "a.html").read_text(encoding="utf-8").partition("<h2>Nights")[2]):
        assert (text.count("pumps were stopped"), text.count("See (1).")) == (1, 3)


def test_sunset_and_sunrise_at_the_equinox_are_twelve_hours_and_some_minutes_of_day_apart(small):
    sunset, sunrise = (pd.Timestamp(ns) for ns in dark_bounds_ns(small.plant, pd.Timestamp("2026-03-20").date()))
    # Solar noon at 3.07° W is 12:20 UTC on that date, and refraction adds 4 minutes at each end.
    assert (
        abs(sunrise - pd.Timestamp("2026-03-20 06:16"))
        <= pd.Timedelta(minutes=2)
        >= abs(sunset - pd.Timestamp("2026-03-19 18:24"))
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "inner_diameter_m",
            "inner_diameter",
            "pipe.inner_diameter is not a known key. Did you mean inner_diameter_m?",
        ),
        (
            "inner_diameter_m = 0.066",
            "inner_diameter_m = 66",
            "pipe.inner_diameter_m is '66', but it should be less than 2",
        ),
        ("outer_diameter_m = 0.070", "outer_diameter_m = 0.06", "pipe: outer_diameter_m must be larger"),
        ('"therminol-vp1"', '"olive oil"', "fluid: There is no fluid named 'olive oil'. Choose"),
        ('"therminol-vp1"', "{ temperature_c = [1, 2] }", "fluid.density_kg_m3 is missing"),
        ("Europe/Madrid", "Madrid", "timezone: 'Madrid' is no time zone"),
        ("latitude = 37.23", "", "belong together"),
        ("latitude = 37.23", "latitude = 37,23", "line 4"),
        ("loops = 4", "loops = 0", "subfields[1].loops"),
        ("{loop}_T{sensor}", "{loop}_T", "the tag NW01_T is used twice"),
        ("B = 223.3", "B = 73.1", "loop.sensors_m"),
        ("[150.2,", "[100,", "loop.collectors_m"),
        ("# [loops.NW07]", "[loops.NW07]", "loops.NW07: no subfield has this loop"),
    ],
)
def test_a_wrong_plant_file_names_the_key(cli, small, tmp_path, old, new, message):
    (tmp_path / "plant.toml").write_text(small.path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    printed = cli("analyze", small.files[0], "--plant", tmp_path / "plant.toml", status=2)
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_one_loop_with_its_own_tag_and_geometry(cli, small, tmp_path):
    table = pd.read_parquet(small.files[0]).rename(columns={"NW02_TB": "ODD"})
    own = '[loops.NW02]\ntags = { B = "ODD" }\nsensors_m = { A = 73.1, B = 223.3, E = 621.2 }'
    loop = first_night(cli, tmp_path, table, small.path.read_text(encoding="utf-8").replace("# [loops.NW07]", own))[
        "loops"
    ][1]
    assert [span["span"] for span in loop["spans"]] == ["A-B", "B-E"]
    assert loop["mass_flow_kg_s"] == pytest.approx(small.analysis.nights[0].loops[1].mass_flow_kg_s, rel=0.01)


def test_init_writes_a_file_that_loads_and_overwrites_none(cli, small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init")
    assert len(load_plant("plant.toml").field.loops) == 152
    assert "exists already" in cli("init", status=2).err
    cli("init", small.files[0], "--out", "drafted.toml")
    assert load_plant("drafted.toml").tags == small.plant.tags


@pytest.mark.parametrize(
    "tags",
    [
        [f"SF.NW.L{loop}.TT{sensor}.PV" for loop in (11, 12) for sensor in (1, 2, 3)],
        ["inlet_water_c", "outlet_water_c"],
        ["L7.T1", "L7.T2", "L9.T1", "L9.T2"],
        ["A01_IN", "A01_OUT", "A02_IN", "A02_OUT"],
    ],
)
def test_init_drafts_other_naming_schemes(cli, tmp_path, tags):
    (tmp_path / "a.csv").write_text("tag,time,value\n" + "".join(f"{tag},03/04/2026 05:00,1\n" for tag in tags))
    cli("init", tmp_path / "a.csv", "--out", tmp_path / "plant.toml")
    assert load_plant(tmp_path / "plant.toml").tags == tags


def test_options_come_from_the_environment(cli, small, monkeypatch):
    monkeypatch.setenv("TROUGHWATCH_PLANT", str(small.path))
    assert "1 of 1 nights usable" in cli("analyze", small.files[0]).out


def test_help_loads_no_numerical_library():
    code = (
        "import sys, service.cli.main; print({'numpy', 'numba', 'pandas', 'pyarrow', 'fastapi', 'pydantic'} & "
        "set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).strip() == "set()"


def test_a_plant_file_in_a_code_page_is_read_with_a_warning(small, tmp_path, caplog):
    text = small.path.read_text(encoding="utf-8").replace("Simulated field", "Guadix Solúcar")
    (tmp_path / "plant.toml").write_text(text, encoding="cp1252")
    assert load_plant(tmp_path / "plant.toml").name == "Guadix Solúcar"
    assert "not UTF-8" in caplog.text
