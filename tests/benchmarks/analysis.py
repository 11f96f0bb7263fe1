"""One night, the whole `analyze` command, and a year of nights."""

import copy
import sys
import tracemalloc
from datetime import timedelta
from functools import partial

from heatloss import Diagnoser
from service import load_plant
from service.analysis.night import measure
from service.simulator import example
from service.simulator.field import FIRST_NIGHT, SimulatedField
from service.simulator.historian import Recording
from service.simulator.night import simulate_night
from tests.benchmarks.measuring import medians_s, process, say, warm_process
from tests.support.processes import TROUGHWATCH
from tests.support.summaries import summarised_night
from tests.validation.nights import samples_of
from tests.validation.scenarios import worn_field

READING = "import sys, pandas; [pandas.read_parquet(file) for file in sys.argv[1:]]"


def _whole_night(plant, samples):
    diagnoser = Diagnoser(plant.field)
    diagnoser.add_night(FIRST_NIGHT, measure(plant, FIRST_NIGHT, samples).measurement)
    return diagnoser.diagnosis()


def night(folder):
    """From samples in memory to the ranking."""
    works = {}
    for loops in (152, 1520):
        field = SimulatedField(1, loops // 4)
        plant = load_plant(example.write_plant(field, Recording(), folder))
        works[loops] = partial(_whole_night, plant, samples_of(simulate_night(field, 0, Recording())))
    for (loops, work), time_s in zip(works.items(), medians_s(*works.values(), runs=9), strict=True):
        tracemalloc.start()
        work()
        say(f"{loops} loops: {time_s:.2f} s, {tracemalloc.get_traced_memory()[1] / 2**20:.0f} MB allocated at the peak")
        tracemalloc.stop()


def command(folder):
    say(f"--help: {warm_process(*TROUGHWATCH, '--help')[0]:.2f} s")
    files, plant = _written(folder, 20, Recording(10))
    reading, analysing = (
        (sys.executable, "-c", READING, *files),
        (*TROUGHWATCH, "analyze", *files, "--plant", plant, "--json"),
    )
    floor_s, time_s = medians_s(partial(process, *reading), partial(process, *analysing), runs=3)
    peak_mb = process(*analysing)[1]
    say(f"20 nights at 10 s: {time_s:.1f} s, {peak_mb:.0f} MB; pandas {floor_s:.2f} s; {time_s / floor_s:.1f} times")


def archive(folder):
    """A year of one-minute means, and its first quarter."""
    files, plant = _written(folder, 365, Recording())
    for nights in (91, 365):
        time_s, peak_mb = process(*TROUGHWATCH, "analyze", *files[:nights], "--plant", plant, "--json")
        say(f"{nights} nights: {time_s:.0f} s, {time_s / nights:.2f} s a night, {peak_mb:.0f} MB")


def _written(folder, nights, recording):
    field = worn_field(nights)
    files = [example.write_night(field, day, recording, folder) for day in range(nights)]
    return files, example.write_plant(field, recording, folder)


def year(folder):
    """Adding a night's hourly balance and ranking. Measuring the night, which comes first, knows no history."""
    field = worn_field(365)
    diagnoser = Diagnoser(geometry := load_plant(example.write_plant(field, Recording(), folder)).field)

    def add(copies, day, measured):
        (to := copies.pop()).add_night(FIRST_NIGHT + timedelta(day), measured)
        to.diagnosis()

    works, runs = {}, 9
    for day in range(365):
        measured = summarised_night(field, geometry, day, Recording())
        if day + 1 in (15, 365):
            works[day + 1] = partial(add, [copy.deepcopy(diagnoser) for _ in range(runs + 1)], day, measured)
        diagnoser.add_night(FIRST_NIGHT + timedelta(day), measured)
    for number, time_s in zip(works, medians_s(*works.values(), runs=runs), strict=True):
        say(f"night {number}: {1000 * time_s:.0f} ms")
