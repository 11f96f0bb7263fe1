"""`analyze`: files in, every night and the ranking out."""

import logging
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from datetime import date
from functools import partial
from pathlib import Path

import numpy as np

from heatloss.diagnoser import Diagnoser
from ingest.samples import Samples, merge
from service.analysis.misfits import lasting_misfits
from service.analysis.night import Earlier, MeasuredNight, measure
from service.analysis.progress import SILENT, Progress
from service.analysis.reading.ahead import ahead
from service.analysis.reading.order import Part, parts_in
from service.analysis.results import ROUTINE, Analysis
from service.analysis.sun import dark_bounds_ns
from service.analysis.traces import HELD_NS, WrongUnitError, within
from service.plant.loading import Plant
from service.wording import some_of

_LAST = np.array([-1])  # picks a copy, which does not keep the whole night alive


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
    if plant.has_example_lengths:
        logging.getLogger(__name__).warning(
            "The plant file still has the example's lengths, so flows and losses may be wrong. Replace sensors_m and "
            "collectors_m from your drawings. If they are right, remove the file's first line."
        )
    diagnoser = plant.diagnoser()
    results, wrong_units = [], []
    with closing(ahead(_measured(ahead(parts_in(files, plant, progress)), plant))) as nights:
        for night, samples in nights:
            if before_night and night.result.date:
                before_night(night.result.date, diagnoser)
            if night.measurement:
                diagnoser.add_night(night.result.date, night.measurement)
            elif isinstance(night.problem, WrongUnitError):
                wrong_units.append(night.problem)
            results.append(night.result)
            if after_night:
                after_night(night, samples, diagnoser)
    if len(wrong_units) == len(results):
        raise wrong_units[0]
    if wrong_units:
        logging.getLogger(__name__).warning("%s If the unit is wrong, so are the other nights.", wrong_units[0])
    for misfit in lasting_misfits(results):
        logging.getLogger(__name__).warning("%s", misfit.message)
    analysis = Analysis.of(plant.name, results, diagnoser.diagnosis())
    for one in (
        one for one in analysis.left_out if not one.check.startswith("unexplained") and one.check not in ROUTINE
    ):
        logging.getLogger(__name__).warning("%s: %s %s", some_of(one.tags) or "The data", one.cause, one.remedy)
    return analysis


def _measured(parts: Generator[Part, None, None], plant: Plant) -> Generator[tuple[MeasuredNight, Samples], None, None]:
    earlier, last, before = None, Samples(), Samples()
    with closing(parts):
        for part in parts:
            last_before = partial(_last_before, plant, part, last) if part.night else None
            day = merge([before, part.samples]) if plant.focus_tags and part.night else None
            night = measure(plant, part.night, part.samples, part.source, earlier, last_before, day)
            before = part.samples if day else before
            earlier = Earlier(part.night, night.measurement) if part.night and night.measurement else earlier
            last |= {tag: series.pick(_LAST) for tag, series in part.samples.items() if part.night}
            yield night, part.samples


def _last_before(plant: Plant, part: Part, of_earlier_nights: Samples, tags: list[str]) -> Samples:
    assert part.night
    sunset_ns = dark_bounds_ns(plant, part.night)[0]
    known = merge({tag: some[tag] for tag in tags if tag in some} for some in (of_earlier_nights, part.samples))
    return {tag: series.pick(_LAST) for tag, series in within(known, sunset_ns - HELD_NS, sunset_ns).items()}
