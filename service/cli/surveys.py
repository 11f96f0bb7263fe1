"""A survey in the terminal."""

import logging
from datetime import datetime
from pathlib import Path

from heatloss.digits import significant
from ingest.files.text.sources import sources_in
from service.analysis.reading.files import listed_files
from service.cli.terminal import TerminalProgress, out, plain, print_table
from service.plant.loading import Plant
from service.survey.outcome import SurveyOutcome, count_name
from service.survey.reading import ReadSurvey, read_survey
from service.wording import counted

LEFT_OUT_SHOWN = 10


def survey_in(files: list[Path], plant: Plant, day: datetime | None) -> ReadSurvey:
    progress = TerminalProgress()
    sources = (source for file in listed_files(files, progress) for source in sources_in(file))
    survey = read_survey(sources, plant, day.date() if day else None)
    for note in survey.notes:
        progress.note(note)
    if survey.left_out:
        logging.getLogger(__name__).warning("%s: %s left out.", survey.source, counted(len(survey.left_out), "row"))
    for row in survey.left_out[:LEFT_OUT_SHOWN]:
        progress.note(f"  Row {row.row} ({row.loop[:40]}, {row.collector[:40]}, {row.receiver[:40]}): {row.reason}.")
    if len(survey.left_out) > LEFT_OUT_SHOWN:
        progress.note("  The survey's page, or the report, lists more.")
    return survey


def print_outcome(outcome: SurveyOutcome) -> None:
    out.print(plain(f"{outcome.summary}\n"))
    print_table(
        "By the survey's count of failed tubes",
        ("Tubes", ">Spans", ">Vacuum loss", ">Watch", ">Our median excess (W)"),
        (
            (count_name(r), r.spans, r.vacuum_loss, r.watch, significant(r.median_excess_loss_w))
            for r in outcome.by_count
        ),
    )
