"""`analyze`, `self-test` and `init`, which need no data folder."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Files, Json, PlantPath, SurveyDate, option
from service.errors import UserError


def analyze(
    files: Files,
    plant: PlantPath,
    as_json: Json = False,
    report: Annotated[Path | None, option("report", "Also write one HTML file to mail.", metavar="OUT.html")] = None,
    every_loop: Annotated[bool, option("all", "List every loop, not only the worst.")] = False,
    survey: Annotated[
        list[Path] | None, option("survey", "An infrared survey to compare with.", metavar="FILE")
    ] = None,
    survey_date: SurveyDate = None,
) -> None:
    """Measure each night in these files, and rank the loops."""
    from service.cli.summary import print_analysis
    from service.cli.terminal import TerminalProgress
    from service.pipeline.batch import analyze_files
    from service.plant.loading import load_plant

    if report and (not report.parent.is_dir() or report.suffix.lower() not in (".html", ".htm")):
        raise UserError(f"{report}: the report needs a name that ends in .html, in a folder that exists.")
    loaded = load_plant(plant)
    writer = None
    read = None
    day = None
    outcome = None
    if report:
        from service.web.pages.mailed_report import Report

        writer = Report(loaded)
    if survey:
        from service.cli.summary import print_outcome, survey_in
        from service.records.surveys import SurveyDay, outcome_of

        read = survey_in(survey, loaded, survey_date)
        day = SurveyDay(read.date, read.tubes, loaded.field.loops)
    analysis = analyze_files(
        files, loaded, TerminalProgress(), day.before_night if day else None, writer.observe if writer else None
    )
    if read and day:
        outcome = outcome_of(read.date, read.tubes, day.then())
    if writer and report:
        writer.write(report, read, outcome)
    if as_json:
        typer.echo(analysis.to_json(**{"survey": outcome} if outcome else {}).encode())
        return
    print_analysis(analysis, every_loop)
    if outcome:
        typer.echo()
        print_outcome(outcome)


def self_test(files: Files, plant: PlantPath, as_json: Json = False) -> None:
    """Add failed tubes to a copy of these nights, and say which of them the diagnosis finds."""
    from pydantic_core import to_json

    from service.cli.summary import print_self_test
    from service.cli.terminal import TerminalProgress
    from service.pipeline.batch import measured_nights
    from service.pipeline.files import listed_files
    from service.pipeline.self_test import self_test_of
    from service.pipeline.workers import usable_cores
    from service.plant.loading import load_plant

    loaded = load_plant(plant)
    progress = TerminalProgress()
    nights = measured_nights(listed_files(files, progress), loaded, progress)
    found = self_test_of(loaded, ((one.result.date, one.measurement) for _, one in nights), usable_cores())
    if as_json:
        typer.echo(to_json(found))
    else:
        print_self_test(found)


def init(
    samples: Annotated[
        list[Path] | None, typer.Argument(metavar="[SAMPLE_FILE]...", help="An export, an instrument list, or both.")
    ] = None,
    out: Annotated[Path, option("out", "Where to write.")] = Path("plant.toml"),
) -> None:
    """Write a commented plant file."""
    from service.cli.terminal import err, plain
    from service.messages.wording import counted
    from service.plant.abilities import abilities
    from service.setup.draft import draft_from, loaded
    from service.setup.template import Draft, plant_toml

    if out.exists():
        raise UserError(f"{out} exists already. Move it away, or name another file with --out.")
    draft = Draft()
    if samples:
        logging.disable(logging.WARNING)  # of the trial run, whose lengths are only examples
        try:
            draft = draft_from(samples)
        finally:
            logging.disable(logging.NOTSET)
    out.write_text(plant_toml(draft), encoding="utf-8")
    unplaced = [f"Not placed: {', '.join(draft.unplaced[:10])} ({len(draft.unplaced)} in all)."] * bool(draft.unplaced)
    for line in [*(f"Check: {doubt}" for doubt in draft.unsure), *unplaced]:
        err.print(plain(line), soft_wrap=True)
    loops = sum(loops if isinstance(loops, int) else len(loops) for loops in draft.subfields.values())
    sensors = f"the sensor{'s' * (len(draft.sensors) > 1)} {', '.join(draft.sensors)}"
    subfields = f"the subfield{'s' * (len(draft.subfields) > 1)} {', '.join(draft.subfields)}, with no loop's sensors"
    field = f"{counted(loops, 'loop')} with {sensors}" if draft.sensors else subfields
    typer.echo(
        f"Wrote {out}: {field}. "
        "Its site and lengths are examples: replace them from your drawings, and remove the line `examples`."
    )
    typer.echo("\n".join(["What this set-up can show:", *(f"- {line}" for line in abilities(loaded(out, draft)))]))
