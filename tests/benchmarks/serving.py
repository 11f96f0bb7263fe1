"""The routes and pages over HTTP, and the demo's way to its first page."""

import resource
import time
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import count
from threading import Event

import httpx
import numpy as np

from ingest.store.parts import Arrival
from service.pipeline.night import measure
from service.plant.loading import load_plant
from service.running.installation import Installation
from service.simulator.example import write_night, write_plant
from service.simulator.field import FIRST_NIGHT
from service.simulator.night import Recording, simulate_night
from service.storage.inspections import NewInspection
from tests.benchmarks.measuring import RELEASE, medians_s, process, released, say, seconds
from tests.service.test_roles import STATED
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


def pages(folder):
    """Every page and route that needs no parameter: a usual plant, and one with ten times the loops and records."""
    for loops, records in ((152, 200), (1520, 2000)):
        (own := folder / str(loops)).mkdir()
        path, data = _store(own, loops, 15)
        site = Installation(plant := load_plant(path), data)
        for number in range(records):
            finding = ("vacuum_loss_confirmed", "nothing_found", "receivers_replaced", "washed")[number % 4]
            place = {
                "loop": plant.field.loops[number // 4 * 3 % loops].name,
                "span": None if finding == "washed" else "A-B",
            }
            new = NewInspection(**place, finding=finding, date=FIRST_NIGHT + timedelta(14))
            site.folder.inspections.record(plant, new, "us")
        paths = [one for method, one in STATED if method == "GET" and "{" not in one.replace("{format}", "")]
        with serving(path, data) as client:
            times_s = {
                one: medians_s(partial(client.get, one.format(format="xlsx")), runs=3)[0]
                for one in [*paths, "/loops/NW01", "/planner/work/1"]
            }
        slowest = sorted(times_s, key=times_s.get, reverse=True)[:8]
        say(
            f"{loops} loops: /report {times_s['/report']:.2f} s; "
            + ", ".join(f"{one} {times_s[one]:.2f} s" for one in slowest)
        )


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


def restart(folder):
    """The last night again, as after late data, in a new service; and a repair that is dated far back."""
    for nights in (20, 200):
        (own := folder / str(nights)).mkdir()
        path, data = _store(own, 20, nights)
        for days_back in (1, nights // 2):
            site = Installation(plant := load_plant(path), data)
            day = FIRST_NIGHT + timedelta(nights - 1 - days_back)
            site.folder.inspections.record(
                plant, NewInspection(loop="NW01", span="A-B", finding="receivers_replaced", date=day), "us"
            )
            time_s = seconds(partial(site.job.run, Event()))
            say(f"{nights} stored, {days_back} back: {time_s:.2f} s for {site.job.diagnosing.nights_added} nights")


def memory(folder):
    """Of the service's job, with 2,000 loops and all 16 nights open."""
    _store(folder, 2000, 18)
    say(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB at most")


def backlog(folder):
    """From `import` of 100 nights of 24 loops to the last morning's ranking, beside the release."""
    field = worn_field(100, 24)
    files, plant = (
        [write_night(field, day, Recording(), folder) for day in range(100)],
        write_plant(field, Recording(), folder),
    )
    for name, command in (("today", TROUGHWATCH), (RELEASE, released(folder))):
        process(*command, "analyze", *files[:2], "--plant", plant, "--json")  # compiles
        where, port, began_s = ("--plant", plant, "--data", folder / name), free_port(), time.perf_counter()
        process(*command, "import", *files, *where)
        last = partial(httpx.get, f"http://127.0.0.1:{port}/api/v1/ranking?date={files[-1].stem}")
        with running([*command, "serve", *where, "--port", port], folder / f"{name}.log", {}):
            eventually(lambda last=last: last().is_success, "the last ranking", 900)
            say(f"{name}: {time.perf_counter() - began_s:.0f} s")
