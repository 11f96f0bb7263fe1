"""`troughwatch demo`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.options import Json, Port, option
from service.errors import UserError

if TYPE_CHECKING:
    from service.plant.loading import Plant
    from service.survey.reading import ReadSurvey

USUAL_PORT = 8000


def demo(
    as_json: Json = False,
    no_serve: Annotated[bool, option("no-serve", "Only print; do not serve the pages.")] = False,
    out: Annotated[Path | None, option("out", "Keep the simulated files in this folder, as an example.")] = None,
    port: Port = USUAL_PORT,
    survey_out: Annotated[Path | None, option("survey-out", "Keep the simulated survey in this CSV file.")] = None,
) -> None:
    """Simulate a field with some failed receivers, analyse it, and serve its pages."""
    from ingest.files.text.sources import sources_in
    from service.analysis.batch import analyze_files
    from service.cli.summary import print_analysis, print_planted
    from service.cli.surveys import print_outcome
    from service.cli.terminal import TerminalProgress
    from service.plant.loading import load_plant
    from service.simulator import example
    from service.simulator.historian import Recording
    from service.survey.outcome import SurveyDay, outcome_of
    from service.survey.reading import read_survey

    if survey_out and survey_out.exists():
        raise UserError(f"{survey_out} exists already. Move it away, or name another file.")
    progress, field = TerminalProgress(notes=False), example.demo_field()
    with TemporaryDirectory(prefix="troughwatch-") as scratch:
        folder = out or Path(scratch)
        if not example.may_write_to(folder):
            raise UserError(f"{folder} holds files that the demo would overwrite. Choose an empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        plant = load_plant(example.write_plant(field, Recording(), folder))
        nights = progress.track(list(enumerate(example.DEMO_NIGHTS)), "Simulating (the first run also compiles)")
        files = [example.write_night(field, at, Recording(), folder, kind) for at, kind in nights]
        table = example.write_survey(field, len(files) - 1, survey_out or Path(scratch, "survey.csv"))
        survey = read_survey(sources_in(table), plant, None)
        analysis = analyze_files(files, plant, progress, [(day := SurveyDay(survey.date)).observe])
        outcome = outcome_of(survey.date, survey.tubes, day.then)
        if as_json:
            typer.echo(analysis.to_json(planted=example.planted(field), survey=outcome).encode())
            return
        print_analysis(analysis, every_loop=False)
        typer.echo()
        print_outcome(outcome)
        print_planted(analysis, example.planted(field))
        if not no_serve:
            _serve(plant, files, survey, Path(scratch, "data"), port)


def _serve(plant: "Plant", files: list[Path], survey: "ReadSurvey", data: Path, port: int) -> None:
    from threading import Event

    from service.cli.terminal import TerminalProgress, err
    from service.running.installation import Installation
    from service.storage.importing import import_files
    from service.web import server
    from service.web.access import Access

    import_files(files, plant, data, False, TerminalProgress(notes=False))
    installation = Installation(plant, data)
    installation.folder.surveys.add(survey, "the simulator")
    with err.status("Running the nightly job"):
        installation.job.run(Event())
    try:
        listener = server.listen("127.0.0.1", port)
    except UserError:
        if port != USUAL_PORT:
            raise
        listener = server.listen("127.0.0.1", 0)  # the address is printed either way
    with listener:
        typer.echo(f"\nThe pages of the simulated plant are at {server.address_of(listener)} (Ctrl-C stops).")
        server.serve(installation, Access(), listener)
