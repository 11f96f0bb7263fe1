import logging
import os
import sys
from datetime import date
from types import SimpleNamespace

import pandas as pd
import pytest
from hypothesis import settings

from ingest.files.sources import sources_in
from service.cli.commands.demo import install
from service.cli.main import main
from service.pipeline.notebook import analyze
from service.pipeline.surveys import read_survey
from service.plant.loading import load_plant
from service.simulator.example import DEMO_NIGHTS, demo_field, write_night, write_plant, write_survey
from service.simulator.field import Fault, PlantedSensorFault, SimulatedField
from service.simulator.night import Recording
from tests.support.spoiling import standing_c

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
for variable in [name for name in os.environ if name.startswith("TROUGHWATCH_") and "TEST" not in name]:
    del os.environ[variable]
# For the workers, as the command line sets it for itself: idle threads that spin would take the others' cores.
os.environ.update(OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1", TROUGHWATCH_WORKERS="1")


def pytest_sessionfinish(session):
    """CI installs every program that a test needs, so a skip there is a failure."""
    if os.environ.get("FAIL_ON_SKIP") and session.config.pluginmanager.get_plugin("terminalreporter").stats.get(
        "skipped"
    ):
        session.exitstatus = 1


class Small(SimpleNamespace):
    def __repr__(self):
        """Hypothesis prints a failing test's arguments."""
        return "small"


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """Ten nights of 16 loops: an old fault in NE02, a new one in SE03, a frozen sensor, a night without flow."""
    folder, field = tmp_path_factory.mktemp("small"), SimulatedField(seed=11, loops_per_subfield=4)
    field.faults = [Fault(5, 1, 8), Fault(10, 2, 2, since=6)]
    field.sensor_faults = [PlantedSensorFault(0, 2, "frozen")]
    path = write_plant(field, Recording(), folder)
    path.write_text(path.read_text(encoding="utf-8") + "\n[service]\nsettle_s = 4\n", encoding="utf-8")
    files = [
        write_night(field, day, Recording(20), folder, ("preheat", "waves", "quiet")[day % 3]) for day in range(10)
    ]
    idle = pd.read_parquet(files[2])
    sensors = idle.filter(like="_T").columns
    idle[sensors] = standing_c(idle[sensors].to_numpy().T, 20).T.round(2)
    idle.assign(**dict.fromkeys(idle.filter(like="FLOW"), 0.0)).to_parquet(files[2])
    plant = load_plant(path)
    return Small(field=field, path=path, plant=plant, files=files, analysis=analyze(files, plant))


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process."""

    def run(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["troughwatch", *map(str, arguments)])
        monkeypatch.setattr(logging.root, "handlers", [])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert (stopped.value.code or 0) == status, printed.err
        return printed

    return run


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """The demo's plant, as `troughwatch demo` serves it. Its tests share a worker: mark them with the group "demo"."""
    folder, field = tmp_path_factory.mktemp("demo"), demo_field(until=date(2025, 10, 20))
    plant = load_plant(path := write_plant(field, Recording(), folder))
    files = [write_night(field, day, Recording(), folder, kind) for day, kind in enumerate(DEMO_NIGHTS)]
    survey = read_survey(sources_in(write_survey(field, len(files) - 1, folder / "survey.csv")), plant, None)
    site = install(field, plant, files, survey, folder / "data")
    return SimpleNamespace(field=field, path=path, files=files, site=site, data=folder / "data")
