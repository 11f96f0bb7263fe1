"""`troughwatch demo`."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.options import Json, Port, option
from service.errors import UserError

if TYPE_CHECKING:
    from service.analysis.results import Analysis
    from service.plant.loading import Plant
    from service.running.installation import Installation
    from service.simulator.field import SimulatedField
    from service.survey.outcome import SurveyOutcome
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
    from service.cli.summary import print_analysis, print_planted
    from service.cli.surveys import print_outcome
    from service.plant.loading import load_plant
    from service.simulator import example
    from service.simulator.historian import Recording
    from service.survey.reading import read_survey

    if survey_out and survey_out.exists():
        raise UserError(f"{survey_out} exists already. Move it away, or name another file.")
    field = example.demo_field()
    with TemporaryDirectory(prefix="troughwatch-") as scratch:
        folder = out or Path(scratch)
        if not example.may_write_to(folder):
            raise UserError(f"{folder} holds files that the demo would overwrite. Choose an empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        plant = load_plant(example.write_plant(field, Recording(), folder))
        files = _simulate(field, plant, folder)
        table = example.write_survey(field, len(files) - 1, survey_out or Path(scratch, "survey.csv"))
        survey = read_survey(sources_in(table), plant, None)
        site = None if as_json or no_serve else _install(plant, files, survey, Path(scratch, "data"))
        analysis, outcome = _stored(site, survey) if site else _analysed(plant, files, survey)
        if as_json:
            typer.echo(analysis.to_json(planted=example.planted(field), survey=outcome).encode())
            return
        print_analysis(analysis, every_loop=False)
        typer.echo()
        print_outcome(outcome)
        print_planted(analysis, example.planted(field))
        if site:
            _serve(site, port)


def _simulate(field: "SimulatedField", plant: "Plant", folder: Path) -> list[Path]:
    """The first night is analysed on trial while the others are simulated, so that compiling keeps no core idle."""
    from concurrent.futures import ThreadPoolExecutor

    from service.analysis.batch import analyze
    from service.cli.terminal import TerminalProgress
    from service.simulator.example import DEMO_NIGHTS, write_night
    from service.simulator.historian import Recording

    threads = ThreadPoolExecutor(2)
    try:
        nights = [threads.submit(write_night, field, at, Recording(), folder, k) for at, k in enumerate(DEMO_NIGHTS)]
        files = []
        for night in TerminalProgress(notes=False).track(nights, "Simulating (the first run also compiles)"):
            files.append(night.result())
            if len(files) == 1:
                analyze(files, plant)
        return files
    finally:
        threads.shutdown(cancel_futures=True)


def _analysed(plant: "Plant", files: list[Path], survey: "ReadSurvey") -> tuple["Analysis", "SurveyOutcome"]:
    from service.analysis.batch import analyze_files
    from service.cli.terminal import TerminalProgress
    from service.survey.outcome import SurveyDay, outcome_of

    day = SurveyDay(survey.date, survey.tubes)
    analysis = analyze_files(files, plant, TerminalProgress(notes=False), day.before_night)
    return analysis, outcome_of(survey.date, survey.tubes, day.then())


def _install(plant: "Plant", files: list[Path], survey: "ReadSurvey", data: Path) -> "Installation":
    from threading import Event

    from service.cli.terminal import TerminalProgress, err
    from service.running.installation import Installation
    from service.storage.importing import import_files

    import_files(files, plant, data, False, TerminalProgress(notes=False))
    site = Installation(plant, data)
    site.folder.surveys.add(survey, "the simulator")
    with err.status("Running the nightly job"):
        site.job.run(Event())
    return site


def _stored(site: "Installation", survey: "ReadSurvey") -> tuple["Analysis", "SurveyOutcome"]:
    from service.analysis.results import Analysis
    from service.survey.outcome import outcome_of

    store = site.folder.nights
    latest = store.diagnosis()
    assert latest
    results = [result for night in store.nights() if (result := store.result(night.date))]
    outcome = outcome_of(survey.date, survey.tubes, store.as_of(survey.date))
    return Analysis.of(site.plant.name, results, latest[1]), outcome


def _serve(site: "Installation", port: int) -> None:
    from service.web import server
    from service.web.access import Access

    try:
        listener = server.listen("127.0.0.1", port)
    except UserError:
        if port != USUAL_PORT:
            raise
        listener = server.listen("127.0.0.1", 0)  # the address is printed either way
    with listener:
        typer.echo(f"\nThe pages of the simulated plant are at {server.address_of(listener)} (Ctrl-C stops).")
        server.serve(site, Access(), listener)
