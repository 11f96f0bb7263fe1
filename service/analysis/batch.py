"""`analyze`: files in, every night and the ranking out."""

import logging
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path

from heatloss.day_results import Day
from heatloss.diagnoser import Diagnoser
from ingest.samples import Samples
from service.analysis.measuring import measured_nights, samples_of
from service.analysis.misfits import lasting_misfits
from service.analysis.night import MeasuredNight
from service.analysis.progress import SILENT, Progress
from service.analysis.reading.files import listed_files
from service.analysis.results import ROUTINE, Analysis, NightResult
from service.analysis.traces import WrongUnitError
from service.plant.loading import ONLY_EXAMPLES, Plant
from service.wording import some_of


def analyze(files: Iterable[str | Path], plant: Plant) -> Analysis:
    """Measure every night in these files or folders, and diagnose the field. Raises ValueError for bad input."""
    return analyze_files([files] if isinstance(files, str | Path) else files, plant, SILENT)


def analyze_files(
    files: Iterable[str | Path],
    plant: Plant,
    progress: Progress,
    before_night: Callable[[date, Diagnoser], None] | None = None,
    after_night: Callable[[MeasuredNight, Samples, Diagnoser], None] | None = None,
) -> Analysis:
    """`before_night` and `after_night` see the diagnoser just before and after each night is added to it."""
    if plant.file.examples:
        logging.getLogger(__name__).warning(ONLY_EXAMPLES)
    diagnoser = plant.diagnoser()
    results, wrong_units, days = list[NightResult](), [], dict[date, Day]()
    with closing(measured_nights(listed_files(files, progress), plant, progress)) as nights:
        for part, night in nights:
            if before_night and night.result.date:
                before_night(night.result.date, diagnoser)
            if night.result.date and results and (last := results[-1].date) and last.month != night.result.date.month:
                days |= {day.date: day for day in diagnoser.days()}  # before it lets go of the oldest
            if night.result.date and night.day:
                diagnoser.add_day(night.result.date - timedelta(1), night.day)
            if night.measurement and not plant.file.examples:
                diagnoser.add_night(night.result.date, night.measurement)
            elif isinstance(night.problem, WrongUnitError):
                wrong_units.append(night.problem)
            results.append(night.result)
            if after_night:
                after_night(night, samples_of(part), diagnoser)
    if len(wrong_units) == len(results):
        raise wrong_units[0]
    if wrong_units:
        logging.getLogger(__name__).warning("%s If the unit is wrong, so are the other nights.", wrong_units[0])
    for misfit in lasting_misfits(results):
        logging.getLogger(__name__).warning("%s", misfit.message)
    days |= {day.date: day for day in diagnoser.days()}
    analysis = Analysis.of(plant.name, results, diagnoser.diagnosis(), days.values())
    for one in (
        one for one in analysis.left_out if not one.check.startswith("unexplained") and one.check not in ROUTINE
    ):
        logging.getLogger(__name__).warning("%s: %s %s", some_of(one.tags) or "The data", one.cause, one.remedy)
    return analysis
