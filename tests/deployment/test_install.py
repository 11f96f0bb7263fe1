import json
import os
import subprocess
import sys
import zipfile

import pytest

import heatloss
import service
import tof
import troughwatch
from tests.support.processes import ROOT


def test_the_public_names_stay():
    assert set(service.__all__) >= {"analyze", "load_plant"}
    assert set(tof.__all__) >= {
        "Field",
        "Fluid",
        "InputError",
        "Loop",
        "NightTraces",
        "Pipe",
        "Sensor",
        "TimeOfFlight",
        "fluid_named",
        "time_of_flight",
    }
    manual = (ROOT / "docs/python.md").read_text(encoding="utf-8")
    errors = ["IngestError", "NeedsSettingError", "UserError"]
    assert sorted(troughwatch.__all__) == sorted(tof.__all__ + heatloss.__all__ + service.__all__ + errors)
    for package in (tof, heatloss, service):
        assert all(getattr(troughwatch, name) is getattr(package, name) for name in package.__all__)
        assert [name for name in package.__all__ if f"`{name}" not in manual or not getattr(package, name)] == []


@pytest.mark.slow
def test_the_wheel_holds_every_file_and_runs_where_nothing_can_be_cached(small, tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    sources = [
        path
        for name in ("tof", "heatloss", "ingest", "service", "troughwatch")
        for path in (ROOT / name).rglob("*")
        if "__pycache__" not in path.parts
    ]
    assert [path for path in sources if not (site / path.relative_to(ROOT)).exists()] == []
    assert (site / "service/manual/docs/index.md").exists()
    # A file where each cache folder would go stops root as well as anyone else.
    for folder in [path for path in site.rglob("*") if path.is_dir()]:
        (folder / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {"PYTHONPATH": str(site), "HOME": str(tmp_path / "home"), "PATH": os.defpath}
    command = [sys.executable, "-m", "service", "analyze", small.files[0], "--plant", small.path, "--json"]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["nights"] == json.loads(small.analysis.to_json())["nights"][:1]
    assert "Set NUMBA_CACHE_DIR" in done.stderr
