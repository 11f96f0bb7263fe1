"""The `analyze` command, and a year of nights."""

import copy
import sys
from dataclasses import replace
from datetime import timedelta
from functools import partial

from heatloss.diagnoser import Diagnoser
from service.plant.loading import load_plant
from service.simulator import example
from service.simulator.field import FIRST_NIGHT, Layout, SimulatedField
from service.simulator.night import Recording
from service.simulator.optics import Optics
from tests.benchmarks.measuring import RELEASE, children_cpu_s, medians_s, process, released, say, warm_process
from tests.support.days import hourly_log, plant_of_log, rows_of
from tests.support.processes import TROUGHWATCH
from tests.support.summaries import summarised_night
from tests.validation.days import planted_field
from tests.validation.scenarios import worn_field

READING = "import sys, pandas; [pandas.read_parquet(file) for file in sys.argv[1:]]"


def large(folder):
    """The whole command on one night of 2,000 loops."""
    field = SimulatedField(1, 500)
    file, plant = example.write_night(field, 0, Recording(), folder), example.write_plant(field, Recording(), folder)
    time_s, peak_mb = warm_process(*TROUGHWATCH, "analyze", file, "--plant", plant, "--json", runs=1)
    say(f"{time_s:.1f} s, {peak_mb:.0f} MB")


def command(folder):
    say(f"--help: {warm_process(*TROUGHWATCH, '--help')[0]:.2f} s")
    files, plant = _written(folder, 20, Recording(10))
    arguments = ("analyze", *files, "--plant", plant, "--json")
    commands = (sys.executable, "-c", READING, *files), (*TROUGHWATCH, *arguments), (*released(folder), *arguments)
    floor_s, *times_s = medians_s(*(partial(process, *one) for one in commands), runs=3)
    for name, time_s in zip(("today", RELEASE), times_s, strict=True):
        say(f"{name}, 20 nights at 10 s: {time_s:.1f} s; pandas {floor_s:.2f} s; {time_s / floor_s:.1f} times")


def archive(folder):
    """80 nights of one-minute means, beside the release."""
    files, plant = _written(folder, 80, Recording())
    for name, command in (("today", TROUGHWATCH), (RELEASE, released(folder))):
        process(*command, "analyze", *files[:3], "--plant", plant, "--json")  # compiles
        before_s = children_cpu_s()
        time_s, peak_mb = process(*command, "analyze", *files, "--plant", plant, "--json")
        say(
            f"{name}: {time_s:.1f} s, {(children_cpu_s() - before_s) / time_s:.2f} cores busy, {peak_mb:.0f} MB in "
            f"one process"
        )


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


def days(folder):
    """Ten whole days of 38 loops with their nights, beside those nights alone."""
    field, commands = planted_field(0, 10, "usual"), []
    for name in ("days", "nights"):
        (own := folder / name).mkdir()
        files = [example.write_night(field, day, Recording(), own) for day in range(10)]
        commands.append(
            partial(
                process,
                *TROUGHWATCH,
                "analyze",
                *files,
                "--plant",
                example.write_plant(field, Recording(), own),
                "--json",
            )
        )
        field.layout = replace(field.layout, focus_tags=False)
        field.optics = None
    days_s, nights_s = medians_s(*commands, runs=1)
    say(f"with the days {days_s:.1f} s, without {nights_s:.1f} s; {days_s / nights_s:.1f} times")


def hourly(folder):
    """A year of a subfield's hourly rows, beside the program's start: the same command on two days of them."""
    field = SimulatedField(1, 4, layout=Layout(("NW",), focus_tags=True))
    field.optics = Optics()
    rows = hourly_log(field, range(365), (rows_of(field, day) for day in range(365)))
    (plant := folder / "plant.toml").write_text(plant_of_log(field), encoding="utf-8")
    rows.to_csv(folder / "year.csv", index=False)
    rows[:48].to_csv(folder / "days.csv", index=False)
    commands = [
        (*TROUGHWATCH, "analyze", folder / name, "--plant", plant, "--json") for name in ("year.csv", "days.csv")
    ]
    year_s, days_s, help_s = medians_s(
        *(partial(process, *one) for one in (*commands, (*TROUGHWATCH, "--help"))), runs=3
    )
    say(f"a year {year_s:.1f} s; two days {days_s:.1f} s; --help {help_s:.1f} s")
