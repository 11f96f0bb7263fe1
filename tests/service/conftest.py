import copy
import shutil
from threading import Event
from types import SimpleNamespace

import pytest

from service.alerts.delivery import targets_in
from service.pipeline.progress import SILENT
from service.plant.loading import load_plant
from service.running.installation import Installation
from service.simulator.example import write_night
from service.simulator.field import Fault, SimulatedField
from service.simulator.night import Recording
from service.storage.importing import import_files
from tests.support.sites import client_of, plant_with, stream


@pytest.fixture(scope="session")
def analysed(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysed")
    import_files(small.files, small.plant, folder / "data", False, SILENT)
    Installation(load_plant(small.path), folder / "data").job.run(Event())
    return folder / "data"


@pytest.fixture
def data(analysed, tmp_path):
    """A data folder of one's own, with the small field's nights analysed."""
    return shutil.copytree(analysed, tmp_path / "data")


@pytest.fixture
def site(small, tmp_path):
    return Installation(plant_with(small, tmp_path), tmp_path / "data", targets=targets_in("json://127.0.0.1:1"))


@pytest.fixture(scope="session")
def two_spans(small, tmp_path_factory):
    """Five nights, analysed: NE02 has faults in A-B and C-D, and SE01 one in B-C."""
    folder, field = tmp_path_factory.mktemp("two-spans"), SimulatedField(small.field.seed, 4)
    field.faults = [Fault(5, 0, 4, "hydrogen"), Fault(5, 2, 7, "hydrogen"), Fault(8, 1, 4, "hydrogen")]

    def night(day, where, more=0, repaired=False):
        """In A-B, `more` tubes have failed since, or all have been replaced."""
        later = copy.copy(field)
        later.faults = field.faults[repaired:] + [Fault(5, 0, more, since=6)] * bool(more)
        return write_night(later, day, Recording(), where, "waves")

    site = Installation(plant_with(small, folder, ("mwh = 100", "mwh = 450")), folder / "data")
    stream(site, *(files := [night(day, folder) for day in range(5)]))
    return SimpleNamespace(
        field=field, plant=site.plant, path=folder / "plant.toml", data=folder / "data", night=night, files=files
    )


@pytest.fixture
def worked(two_spans, tmp_path):
    """A copy of those five nights, with their work items."""
    return Installation(two_spans.plant, shutil.copytree(two_spans.data, tmp_path / "data"))


@pytest.fixture
def client(worked):
    with client_of(worked) as client:
        yield client
