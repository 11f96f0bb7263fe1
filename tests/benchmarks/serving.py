"""The routes and pages over HTTP, and the demo's way to its first page."""

import time
from dataclasses import replace
from datetime import timedelta
from itertools import count
from threading import Event

import httpx
import numpy as np

from ingest.store.arrivals import Arrival
from service import load_plant
from service.analysis.night import measure
from service.running.installation import Installation
from service.simulator.example import write_plant
from service.simulator.field import FIRST_NIGHT
from service.simulator.historian import Recording
from service.simulator.night import simulate_night
from tests.benchmarks.measuring import RELEASE, released, say, seconds
from tests.support.processes import TROUGHWATCH, eventually, free_port, running, serving
from tests.support.summaries import summarised_night
from tests.validation.nights import samples_of
from tests.validation.scenarios import worn_field


def _store(folder, loops, nights):
    """One night is measured from traces. Its figures stand for all, and each night has its own hourly balance."""
    field = worn_field(nights, loops)
    path = write_plant(field, Recording(), folder)
    site = Installation(plant := load_plant(path), folder / "data")
    first = measure(plant, FIRST_NIGHT, samples_of(simulate_night(field, 0, Recording())))
    for day in range(nights):
        night = replace(
            first,
            result=replace(first.result, date=FIRST_NIGHT + timedelta(day)),
            measurement=replace(
                first.measurement, balance=summarised_night(field, plant.field, day, Recording()).balance
            ),
        )
        site.folder.nights.save(plant, night, Arrival(0, 1), [])
    site.job.run(Event())
    return path, folder / "data"


def _time(client, name, path):
    times_ms = [1000 * seconds(lambda: client.get(path()).raise_for_status()) for _ in range(200)]
    middle_ms, slow_ms = np.percentile(times_ms, [50, 95])
    say(f"{name}: median {middle_ms:.0f} ms, 95th percentile {slow_ms:.0f} ms, the first {times_ms[0]:.0f} ms")


def ranking(folder):
    days = count()
    with serving(*_store(folder, 152, 365)) as client:
        _time(client, "the latest of 365 nights", lambda: "/api/v1/ranking")
        _time(client, "another night each time", lambda: f"/api/v1/ranking?date={FIRST_NIGHT + timedelta(next(days))}")


def morning(folder):
    with serving(*_store(folder, 1520, 15)) as client:
        _time(client, "1,520 loops", lambda: "/")


def demo(folder):
    """With nothing compiled yet, as after a fresh install."""
    for name, command in (("today", TROUGHWATCH), (RELEASE, released(folder))):
        port, began_s, log = free_port(), time.perf_counter(), folder / f"{name}.log"
        with running([*command, "demo", "--port", port], log, {"NUMBA_CACHE_DIR": str(folder / name)}):
            eventually(
                lambda port=port: httpx.get(f"http://127.0.0.1:{port}/", timeout=60).is_success, "the first page", 600
            )
            say(
                f"{name}: first page after {time.perf_counter() - began_s:.0f} s, "
                f"{len(log.read_text().splitlines())} lines of output"
            )
