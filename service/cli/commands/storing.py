"""The commands that work on a data folder."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.options import Data, Files, PlantPath, SurveyDate, option
from service.errors import UserError


def import_(
    files: Files,
    plant: PlantPath,
    data: Data,
    replace: Annotated[bool, option("replace", "First take out these files' tags and periods.")] = False,
) -> None:
    """Put history into the store. Either all files go in, or none."""
    from service.cli.terminal import TerminalProgress
    from service.plant.loading import load_plant
    from service.storage.importing import import_files

    typer.echo(import_files(files, load_plant(plant), data, replace, TerminalProgress()))


def survey(
    plant: PlantPath,
    data: Data,
    files: Annotated[list[Path] | None, typer.Argument(metavar="FILE...", help="The tables of one survey.")] = None,
    date: SurveyDate = None,
    withdraw: Annotated[
        int | None, option("withdraw", "Withdraw the survey with this number.", min=0, max=2**62)
    ] = None,
) -> None:
    """Bring in an infrared survey, a row a receiver, and compare it with the verdicts of its day."""
    from service.cli.surveys import print_outcome, survey_in, user_name
    from service.plant.loading import load_plant
    from service.storage.folder import DataFolder
    from service.survey.outcome import outcome_of

    if bool(files) == (withdraw is not None):
        raise UserError("Name the survey's files, or give --withdraw with a survey's number.")
    loaded = load_plant(plant)
    if withdraw is not None:
        DataFolder.existing(data).surveys.withdraw(withdraw, user_name())
        typer.echo(f"Withdrew survey {withdraw}.")
        return
    read = survey_in(files or [], loaded, date)
    stored = (folder := DataFolder(data)).surveys.add(read, user_name())
    typer.echo(f"Stored as survey {stored.id}.")
    print_outcome(outcome_of(read.date, read.tubes, folder.nights.as_of(read.date)))


def export(out: Annotated[Path, typer.Argument(metavar="OUT.parquet")], data: Data) -> None:
    """Write the stored good samples: tag, timestamp (UTC), value."""
    from ingest.store.export import export_good
    from service.storage.folder import DataFolder

    if out.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".xlsx"):
        raise UserError(f"{out}: the export is Parquet. Give it a name that ends in .parquet.")
    typer.echo(f"Wrote {export_good(DataFolder.existing(data).samples, out):,} samples to {out}.")


def backup(archive: Annotated[Path, typer.Argument(metavar="OUT.zip")], data: Data) -> None:
    """Copy samples, results, alerts, records and surveys into one file, also while the service runs."""
    from service.storage.backup import back_up
    from service.storage.folder import DataFolder

    back_up(DataFolder.existing(data), archive)
    typer.echo(f"Wrote {archive}. The plant file and the secrets are not in it.")


def restore(archive: Annotated[Path, typer.Argument(metavar="BACKUP.zip")], data: Data) -> None:
    """Unpack a backup into an empty data folder."""
    from service.storage.backup import restore

    restore(archive, data)
    typer.echo(f"Restored into {data}.")
