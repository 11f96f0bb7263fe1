import csv
import json
import os
import shutil
import subprocess
import sys

import pytest

import troughwatch
from tests.support.processes import ROOT


def test_the_public_names_stay():
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    assert len(troughwatch.__all__) >= 37
    assert [name for name in troughwatch.__all__ if f"`{name}" not in manual or not getattr(troughwatch, name)] == []


def test_the_first_start_takes_the_code_that_an_image_has_compiled(cli, tmp_path, monkeypatch):
    (tmp_path / "compiled").mkdir()
    (tmp_path / "compiled/kernel.nbi").touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "data/compiled"))
    cli("--version")
    assert (tmp_path / "data/compiled/kernel.nbi").exists()


@pytest.mark.slow
def test_the_bundle_installs_with_no_index_holds_every_file_and_runs_the_demo_where_nothing_can_be_cached(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts/bundle.py", tmp_path / "bundle"], check=True)
    with (tmp_path / "bundle/packages.csv").open(encoding="utf-8") as file:
        licences = {row["package"]: row["licence"] for row in csv.DictReader(file)}
    assert (len(licences), "BSD" in licences["numpy"]) == (len(list(tmp_path.glob("bundle/wheels/*"))), True)
    assert {"pymssql", "gssapi"} <= licences.keys()
    (tmp_path / "home").touch()
    env = {"HOME": str(tmp_path / "home"), "PATH": os.defpath, "PYTHON": sys.executable, "TROUGHWATCH_WORKERS": "1"}
    offline = env | {"PIP_NO_INDEX": "1", "PIP_CONFIG_FILE": os.devnull, "PIP_NO_COMPILE": "0"}
    subprocess.run(["sh", tmp_path / "bundle/install.sh", tmp_path / "opt"], env=offline, check=True)
    (site,), packages = (
        tmp_path.glob("opt/lib/*/site-packages"),
        ("messages", "tof", "heatloss", "ingest", "service", "troughwatch"),
    )
    sources = [path for name in packages for path in (ROOT / name).rglob("*") if "__pycache__" not in path.parts]
    assert [path for path in sources if not (site / path.relative_to(ROOT)).exists()] == []
    assert (site / "service/manual/docs/index.md").exists()
    # A file where each cache folder would go stops root as well as anyone else.
    for folder in [path for name in packages for path in (site / name, *(site / name).rglob("*")) if path.is_dir()]:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        if folder.exists():
            (folder / "__pycache__").touch()
    command = [tmp_path / "opt/bin/troughwatch", "demo", "--json", "--out", tmp_path / "demo"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
    first = troughwatch.analyze(
        min(tmp_path.glob("demo/*.parquet")), troughwatch.load_plant(tmp_path / "demo/plant.toml")
    )
    assert json.loads(done.stdout)["nights"][0] == json.loads(first.to_json())["nights"][0]
    assert "Set NUMBA_CACHE_DIR" in done.stderr
