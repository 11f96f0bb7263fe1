"""`troughwatch demo`."""

import logging
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.options import Json, Port, option
from service.errors import UserError

if TYPE_CHECKING:
    from service.pipeline.results import Analysis
    from service.pipeline.surveys import ReadSurvey
    from service.plant.loading import Plant
    from service.records.surveys import SurveyOutcome
    from service.running.installation import Installation
    from service.simulator.field import SimulatedField

USUAL_PORT = 8000


def demo(
    context: typer.Context,
    as_json: Json = False,
    no_serve: Annotated[bool, option("no-serve", "Only print; do not serve the pages.")] = False,
    out: Annotated[Path | None, option("out", "Keep the simulated files in this folder, as an example.")] = None,
    port: Port = USUAL_PORT,
    survey_out: Annotated[Path | None, option("survey-out", "Keep the simulated survey in this CSV file.")] = None,
    loops: Annotated[int, option("loops", "The field's size; a plant of 50 MW has 152.", min=40, max=2000)] = 40,
) -> None:
    """Simulate a field with some failed receivers, analyse it, and serve its pages."""
    from ingest.files.sources import sources_in
    from service.cli.summary import print_planted
    from service.pipeline.surveys import read_survey
    from service.plant.loading import load_plant
    from service.simulator import example
    from service.simulator.example import demo_field
    from service.simulator.night import Recording

    if survey_out and survey_out.exists():
        raise UserError(f"{survey_out} exists already. Move it away, or name another file.")
    if loops % 4:
        raise UserError(f"The demo has four equal subfields, so {loops} loops do not fit. Give a multiple of 4.")
    field = demo_field(loops)
    with TemporaryDirectory(prefix="troughwatch-") as scratch:
        folder = out or Path(scratch)
        if not example.may_write_to(folder):
            raise UserError(f"{folder} holds files that the demo would overwrite. Choose an empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        plant = load_plant(example.write_plant(field, Recording(), folder))
        files = _simulate(field, plant, folder)
        table = example.write_survey(field, len(files) - 1, survey_out or Path(scratch, "survey.csv"))
        survey = read_survey(sources_in(table), plant, None)
        site = None if as_json or no_serve else install(field, plant, files, survey, Path(scratch, "data"))
        analysis, outcome = _stored(site, survey) if site else _analysed(plant, files, survey)
        if as_json:
            typer.echo(analysis.to_json(planted=example.planted(field), survey=outcome).encode())
            return
        usable = sum(night.usable for night in analysis.nights)
        typer.echo(f"A simulated field of {loops} loops: {usable} of {len(files)} nights were usable.\n")
        print_planted(analysis, example.planted(field), example.flawed_collectors(field))
        if site:
            _serve(site, folder / "plant.toml", port, context.find_root().command)


def _simulate(field: "SimulatedField", plant: "Plant", folder: Path) -> list[Path]:
    """Two workers first compile what the analysis will need, each a part of it."""
    from service.cli.terminal import TerminalProgress
    from service.pipeline.workers import Workers, usable_cores
    from service.simulator.example import DEMO_NIGHTS

    with Workers(usable_cores(), field) as workers:
        compiling = [workers.run(_compile_measuring, plant, folder), workers.run(_compile_diagnosis)]
        nights = [workers.run(_write_night, day, folder) for day in range(1, len(DEMO_NIGHTS))]
        steps = TerminalProgress().track([*compiling, *nights], "Simulating (the first run also compiles)")
        return [path for step in steps if (path := step())]


def _write_night(field: "SimulatedField", day: int, folder: Path) -> Path | None:
    from service.simulator.example import DEMO_NIGHTS, write_night
    from service.simulator.night import Recording

    return write_night(field, day, Recording(), folder, DEMO_NIGHTS[day])


def _compile_measuring(field: "SimulatedField", plant: "Plant", folder: Path) -> Path | None:
    from service.pipeline.batch import measured_nights
    from service.pipeline.progress import SILENT

    if first := _write_night(field, 0, folder):
        list(measured_nights([first], plant, SILENT))
    return first


def _compile_diagnosis(_: "SimulatedField") -> Path | None:
    from heatloss.diagnosis.mixture.search import compile_search

    compile_search()
    return None


def _analysed(plant: "Plant", files: list[Path], survey: "ReadSurvey") -> tuple["Analysis", "SurveyOutcome"]:
    from service.pipeline.batch import analyze_files
    from service.pipeline.progress import SILENT
    from service.records.surveys import SurveyDay, outcome_of

    day = SurveyDay(survey.date, survey.tubes, plant.field.loops)
    logging.disable(logging.WARNING)  # of the planted sensor faults, which the result names too
    try:
        analysis = analyze_files(files, plant, SILENT, day.before_night)
    finally:
        logging.disable(logging.NOTSET)
    return analysis, outcome_of(survey.date, survey.tubes, day.then())


def install(
    field: "SimulatedField", plant: "Plant", files: list[Path], survey: "ReadSurvey", data: Path
) -> "Installation":
    """With the records that its crew would have made of one repair."""
    from datetime import timedelta
    from threading import Event

    from service.cli.terminal import err
    from service.pipeline.progress import SILENT
    from service.running.installation import Installation
    from service.simulator import example
    from service.storage.importing import import_files
    from service.storage.inspections import Finding, NewInspection

    def record(finding: Finding, day: int) -> None:
        place = {"loop": example.REPAIRED_LOOP, "span": field.layout.spans[example.REPAIRED_SPAN]}
        details = {
            "finding": finding,
            "date": field.first_night + timedelta(day),
            "receivers": example.REPAIRED_TUBES,
        }
        site.folder.inspections.record(plant, NewInspection.model_validate(place | details), "demo")

    site = Installation(plant, data)
    before = example.REPAIR_DAY + 1
    err.print("Running the nightly job.")
    import_files(files[:before], plant, data, False, SILENT)
    site.job.run(Event())
    record("vacuum_loss_confirmed", example.REPAIR_DAY - 1)
    record("receivers_replaced", example.REPAIR_DAY)
    import_files(files[before:], plant, data, False, SILENT)
    site.job.run(Event())
    site.folder.surveys.add(survey, "demo")  # after the alerts, since what a survey has found sends none
    site.job.run(Event())
    return site


def _stored(site: "Installation", survey: "ReadSurvey") -> tuple["Analysis", "SurveyOutcome"]:
    from service.pipeline.results import Analysis
    from service.records.surveys import outcome_of

    store = site.folder.nights
    latest = store.diagnosis()
    assert latest
    results = [result for night in store.nights() if (result := store.result(night.date))]
    outcome = outcome_of(survey.date, survey.tubes, store.as_of(survey.date))
    return Analysis.of(site.plant.name, results, replace(latest[1], account=store.account()), store.days()), outcome


def _serve(site: "Installation", plant_path: Path, port: int, commands: object) -> None:
    from service.running.installation import Host
    from service.web import app as server
    from service.web.access import Access

    try:
        listener = server.listen("127.0.0.1", port)
    except UserError:
        if port != USUAL_PORT:
            raise
        listener = server.listen("127.0.0.1", 0)  # the address is printed either way
    with listener:
        typer.echo(f"\nThe pages of the simulated plant are at {server.address_of(listener)} (Ctrl-C stops).")
        server.serve(Host.of(site, plant_path), Access(), listener, commands)
