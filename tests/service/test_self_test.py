"""The self-test: its faults, its command and its page."""

import json
from collections import Counter
from concurrent.futures import CancelledError
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from threading import Event

import numpy as np
import pytest

from heatloss import self_test
from heatloss.self_test import AddedFault
from service.pipeline.progress import SILENT
from service.pipeline.self_test import self_test_of
from service.running import self_testing
from service.running.installation import Installation
from service.simulator.example import write_night
from service.simulator.field import FIRST_NIGHT, Fault, Layout, SimulatedField
from service.simulator.night import Recording
from service.storage.importing import import_files
from service.storage.nights import NightStore
from tests.support.sites import client_of
from tests.support.summaries import summarised_night
from tests.validation.nights import plant_of

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("span", [-1, 1, 3])
@pytest.mark.parametrize("kind", ["waves", "cycling"])
def test_an_added_fault_cools_the_oil_as_the_simulators_own_does(span, kind):
    field = SimulatedField(5, 8)
    plant = plant_of(field, Recording())
    sound = summarised_night(field, plant.field, 0, Recording(), kind)
    field.faults = [Fault(3, span, 4)]
    faulty = summarised_night(field, plant.field, 0, Recording(), kind)
    added = self_test._with_faults(plant.diagnoser().loops.intact, sound, [AddedFault((3, span + 1), 4, None)])
    true_k, added_k = (sound.balance.parcel_c - one.balance.parcel_c for one in (faulty, added))
    assert true_k.max() > 0.4
    np.testing.assert_allclose(added_k, true_k, rtol=0.2, atol=0.01)


def test_the_faults_neither_look_like_a_storm_nor_move_the_baseline():
    faults = self_test._faults_to_add([(loop, span) for loop in range(152) for span in range(5)], 30, 0)
    onsets = Counter(fault.onset for fault in faults)
    assert (onsets.pop(None), max(onsets.values()), max(onsets)) == (25, 2, 23)
    assert len({fault.place[0] for fault in faults}) == len(faults)


def test_it_finds_less_with_poor_sensors_and_leaves_the_nights_as_they_were():
    def shares(noise_k):
        field, random = SimulatedField(5, 16, layout=Layout(("NW",))), np.random.default_rng(0)
        plant = plant_of(field, Recording())
        nights = [
            (FIRST_NIGHT + timedelta(day), summarised_night(field, plant.field, day, Recording())) for day in range(14)
        ]
        for _, night in nights:
            night.balance.parcel_c[...] += random.normal(0, noise_k, (16, 1, 5))
        before = nights[-1][1].balance.parcel_c.copy()
        (row,) = (
            row for row in self_test_of(plant, nights, 1).rows if (row.age, row.tubes, row.nights) == ("new", 1, 7)
        )
        np.testing.assert_array_equal(nights[-1][1].balance.parcel_c, before)
        return row.share_range

    assert shares(0.15)[1] < shares(0)[0]


@pytest.fixture(scope="module")
def tenth_night(small, tmp_path_factory):
    """Of the small field's own ten, one is not usable."""
    return write_night(small.field, 10, Recording(20), tmp_path_factory.mktemp("tenth"), "waves")


def test_the_command_and_the_service_give_the_same_result_and_store_nothing_else(small, tenth_night, data, cli):
    assert "needs 10 usable nights" in cli("self-test", *small.files[:2], "--plant", small.path, status=2).err
    printed = json.loads(cli("self-test", *small.files, tenth_night, "--plant", small.path, "--json").out)
    assert {"age", "tubes", "excess_loss_w", "nights", "planted", "found"} <= printed["rows"][0].keys()
    site = Installation(small.plant, data)
    with client_of(site) as client:
        assert client.post("/api/v1/self-test").status_code == 422
        import_files([tenth_night], small.plant, data, False, SILENT)
        site.job.run(Event())
        before = [client.get(f"/api/v1/{name}").json() for name in ("ranking", "alerts", "work", "imports")]
        assert 'id="running"' in client.post("/self-test").text
        site.status.self_testing.run(Event())
        state = client.get("/api/v1/self-test").json()
        assert (state["running"], state["result"]) == (False, printed)
        assert [client.get(f"/api/v1/{name}").json() for name in ("ranking", "alerts", "work", "imports")] == before
        page = client.get("/self-test", headers={"accept-language": "es"}).text
        assert ('id="by-size"' in page, "Older than" in page, 'id="own-record"' in page) == (True, False, True)


@pytest.mark.parametrize(("days_ago", "newer_nights", "renewed"), [(10, 1, False), (31, 0, False), (31, 1, True)])
def test_the_service_renews_it_each_month(small, data, monkeypatch, days_ago, newer_nights, renewed):
    site = Installation(small.plant, data)
    last = site.folder.nights.nights()[-1].date - timedelta(newer_nights)
    stored = self_testing.StoredSelfTest(
        datetime.now(UTC) - timedelta(days_ago),
        small.plant.diagnosing_digest,
        self_test.SelfTest(last, last, 9, (), ()),
    )
    site.folder.nights.save_self_test(stored)
    monkeypatch.setattr(self_testing, "LOOKS_EVERY_S", 0)
    monkeypatch.setattr(self_testing, "FEWEST_NIGHTS", 9)
    monkeypatch.setattr(self_testing, "self_test_of", lambda *_: replace(stored.result, nights=10))
    site.status.self_testing.run(Event())
    assert (NightStore(site.folder.database).self_test() != stored) == renewed


def test_a_stop_of_the_service_does_not_wait_for_it():
    field, stop = SimulatedField(5, 2), Event()
    plant = plant_of(field, Recording())
    night = summarised_night(field, plant.field, 0, Recording())
    stop.set()
    with pytest.raises(CancelledError):
        self_test_of(plant, [(FIRST_NIGHT + timedelta(day), night) for day in range(40)], 1, stop)
