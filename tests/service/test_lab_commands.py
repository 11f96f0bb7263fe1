import json

import pandas as pd
import pytest


def test_lab_commands(cli, tmp_path):
    point = ("lab", "overprediction", "--temperature-c", 301.9, "--heat-loss-w", 1024, "--json")
    assert json.loads(cli(*point, "--model", "cubic").out)["overprediction_k"] == pytest.approx(16.78, abs=0.05)
    found = json.loads(
        cli(
            "lab", "receiver", "--absorber-c", 346, "--ambient-c", 24, "--wind-m-s", 0, "--annulus", "vacuum", "--json"
        ).out
    )
    assert (found["heat_loss_w_m"], found["glass_c"]) == pytest.approx((141, 58), abs=5)
    rows = "".join(
        f"{t};{w};{str(round(w / (20 + t / 10), 3)).replace('.', ',')}\n"
        for t in (100, 300, 500)
        for w in (200, 600, 1100)
    )
    (tmp_path / "bench.csv").write_text(
        "Calibration\nMeasured temperature (°C);Heat loss (W);Overprediction (K)\n" + rows, encoding="utf-16"
    )
    cli("lab", "overprediction", "--fit", tmp_path / "bench.csv", "--save", tmp_path / "bench.json")
    assert json.loads(cli(*point, "--calibration", tmp_path / "bench.json").out)["overprediction_k"] == pytest.approx(
        1024 / 50.19, abs=0.2
    )
    assert "annulus is 'neon'" in cli("lab", "receiver", "--absorber-c", 300, "--annulus", "neon", status=2).err
    assert "no column electric_power_w" in cli("lab", "emittance", tmp_path / "bench.csv", status=2).err
    (tmp_path / "bench.toml").write_text("[bench]\nsample_lenght_m = 1")
    assert (
        "bench.sample_lenght_m is not a known key"
        in cli("lab", "emittance", "--example", "--settings", tmp_path / "bench.toml", status=2).err
    )


@pytest.mark.parametrize("model", ["overprediction", "emittance", "tau-alpha"])
def test_a_lab_example_saved_as_a_file_gives_the_same(cli, tmp_path, model):
    direct = json.loads(
        cli("lab", model, "--save-example", tmp_path / "a.csv", "--json", "--plot", tmp_path / "a.png").out
    )
    key = "receivers" if model == "tau-alpha" else "points"
    assert json.loads(cli("lab", model, tmp_path / "a.csv", "--json").out)[key] == direct[key]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("mark", ",.")
def test_a_thousands_mark_in_a_lab_table_is_read_only_where_it_is_clear(cli, tmp_path, mark):
    table, decimal = tmp_path / "test.csv", ",.".replace(mark, "")
    table.write_text(f"measured_temperature_c;heat_loss_w\n350;730\n400;1{mark}020\n")
    assert f"test.csv: cannot tell whether the mark in 1{mark}020" in cli("lab", "overprediction", table, status=2).err
    table.write_text(table.read_text().replace("350", f"350{decimal}5"))
    assert json.loads(cli("lab", "overprediction", table, "--json").out)["points"][1]["heat_loss_w"] == 1020


def test_an_example_overwrites_no_measurements(cli, tmp_path):
    (tmp_path / "log.csv").write_text("mine")
    assert "exists already" in cli("lab", "tau-alpha", "--save-example", tmp_path / "log.csv", status=2).err
    assert (tmp_path / "log.csv").read_text() == "mine"


def test_each_column_of_a_lab_table_has_a_role_or_is_named(cli, tmp_path):
    def emittance(header, row, status=0):
        (tmp_path / "a.csv").write_text(f"measured_temperature_c,{header}\n300,{row}\n")
        printed = cli("lab", "emittance", tmp_path / "a.csv", "--json", status=status)
        return printed.out and round(json.loads(printed.out)["points"][0]["emittance"], 3), printed.err

    found, said = emittance("electric_power_w,zone1_c", "100,300")
    assert (found, "column zone1_c" in said) == (0.176, True)
    assert emittance("zone1_w,zone2_w,zone2_v", "40,60,230")[0] == 0.176
    assert "is not the sum of zone1_w" in emittance("electric_power_w,zone1_w", "100,40", status=2)[1]
    for model in ("tau-alpha", "overprediction"):
        direct = json.loads(cli("lab", model, "--save-example", path := tmp_path / f"{model}.csv", "--json").out)
        pd.read_csv(path).assign(absorber_c=300, water_flow_l_min=2).to_csv(path, index=False)
        result = json.loads(cli("lab", model, path, "--json").out)
        assert result | {"warnings": direct["warnings"]} == direct
        assert [text.split()[-1] for text in result["warnings"][-2:]] == ["absorber_c.", "water_flow_l_min."]


def test_a_labs_own_correction_and_own_measurements_are_used_and_drawn(cli, tmp_path):
    rows = "".join(f"{t},{w},{w / 20}\n" for t in (150, 300, 450) for w in (10, 100, 250))
    (tmp_path / "own.csv").write_text("measured_temperature_c,radiated_w,correction_k\n" + rows)
    options = ["--fit", tmp_path / "own.csv", "--plot", tmp_path / "a.svg"]
    for point in json.loads(cli("lab", "emittance", "--example", "--json", *options).out)["points"]:
        assert point["correction_k"] == pytest.approx(point["radiated_w"] / 20)
    assert "Your correction" in cli("lab", "emittance", *options).out
    assert "Residuals" in (tmp_path / "a.svg").read_text(encoding="utf-8")
    (tmp_path / "tube.csv").write_text("glass_c,heat_loss_w_m\n26,15\n80.1,334\n")
    printed = cli("lab", "receiver", "--example", "--measurements", tmp_path / "tube.csv", *options[2:])
    assert ("334" in printed.out, "Yours" in (tmp_path / "a.svg").read_text(encoding="utf-8")) == (True, True)
