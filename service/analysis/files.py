"""Reads a user's files for a plant, and reports on each."""

import logging
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from ingest.files.reader import read_samples
from ingest.files.report import FileReport, describe_dropped
from ingest.files.text.sources import files_in, sources_in
from ingest.nights import moment
from ingest.samples import Samples, merge
from ingest.tags import describe_missing
from service.analysis.progress import Progress
from service.analysis.traces import fineness, temperature_resolution
from service.errors import UserError
from service.plant.loading import Plant

log = logging.getLogger(__name__)


def read_files(
    paths: Iterable[str | Path], plant: Plant, take: Callable[[Path, Samples], None], progress: Progress
) -> dict[str, Samples]:
    """Dated samples go to `take`. Runs without a date are returned, by file."""
    files, reader = listed_files(paths, progress), FileReader(plant, progress)
    for path in progress.track(files, "Reading"):
        reader.read(path, take)
    reader.check_tags(files[0])
    return reader.runs


def listed_files(paths: Iterable[str | Path], progress: Progress) -> list[Path]:
    files, passed_over = files_in(map(Path, paths))
    if not files:
        raise UserError("No file was given. Name an export, or a folder of them.")
    if passed_over:
        progress.note(f"Not read, as no export ends so: {', '.join(file.name for file in passed_over[:10])}.")
    return files


class FileReader:
    """Keeps the runs without a date, by file, and which tags have been met."""

    def __init__(self, plant: Plant, progress: Progress) -> None:
        self._plant, self._progress = plant, progress
        self.runs: dict[str, Samples] = {}
        self._matched: set[str] = set()
        self._unknown: dict[str, None] = {}

    def read(self, path: Path, take: Callable[[Path, Samples], None]) -> None:
        plant = self._plant
        for source in sources_in(path):
            report, batches, found = FileReport(source.name), [], None
            for samples in read_samples(source, plant.tags, plant.input, report):
                found = found or temperature_resolution(plant, samples)
                if report.relative:
                    batches.append(samples)
                else:
                    take(path, samples)
            _check_stated_units(report, plant)
            if batches:
                self.runs[source.name] = merge(batches, report.dropped)
            self._progress.note(_summary(report, plant) + (f" {fineness(found)[1]}" if found else ""))
            for note in report.notes:
                log.warning("%s: %s", source.name, note)
            self._matched |= report.matched
            self._unknown |= dict.fromkeys(report.unknown)

    def check_tags(self, first_file: Path) -> None:
        missing = [tag for tag in self._plant.tags if tag not in self._matched]
        if not self._matched.intersection(self._plant.temperature_tags):
            raise UserError(
                f"{first_file}: no sample of any loop's temperature was found. "
                f"Expected {describe_missing(missing, self._unknown, 3)}. "
                "Correct `tag` under [loop] in the plant file, or draft one with `troughwatch init FILE`."
            )
        if missing:
            log.warning("No samples for %s.", describe_missing(missing, self._unknown))


def _check_stated_units(report: FileReport, plant: Plant) -> None:
    for tag in (tag for tag in plant.temperature_tags if tag in report.units):
        stated = re.fullmatch(r"(?:[°º]|DEG) ?([CKF])|(K)", report.units[tag].upper())  # a lone C may name a sensor
        if stated and (unit := stated[1] or stated[2]) != plant.file.input.temperature_unit.lstrip("°"):
            raise UserError(
                f"{report.name}: {tag} is in {report.units[tag]}, and the plant file expects "
                f'{plant.file.input.temperature_unit}. Set temperature_unit = "{unit}" under [input].'
            )


def _summary(report: FileReport, plant: Plant) -> str:
    period = "no samples"
    if report.period_ns and report.relative:
        period = f"a run of {(report.period_ns[1] - report.period_ns[0]) / 1e9:,.0f} s"
    elif report.period_ns:
        period = " to ".join(f"{moment(time_ns, plant.zone):%Y-%m-%d %H:%M %Z}" for time_ns in report.period_ns)
    others = f" ({len(report.unknown):,} more not used)" if report.unknown else ""
    return (
        f"{report.name}: {report.layout}, {period}, {len(report.matched):,} of {len(plant.tags):,} tags{others}; "
        f"{report.kept:,} samples kept; dropped: {describe_dropped(report.dropped)}."
    )
