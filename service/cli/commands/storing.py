"""The commands that work on a data folder."""

from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated

import typer

from service.cli.commands.online import Pi, Query, Sql, historians
from service.cli.options import Data, PlantPath, SurveyDate, option, user_name
from service.errors import UserError


def import_(
    plant: PlantPath,
    data: Data,
    files: Annotated[list[Path] | None, typer.Argument(metavar="FILE...", help="Exports, or folders of them.")] = None,
    replace: Annotated[bool, option("replace", "Also clear the periods of the tags that it brings.")] = False,
    sql: Sql = None,
    query: Query = None,
    pi: Pi = None,
    since: Annotated[str | None, option("since", "From when to read the historian.", metavar="DATE")] = None,
) -> None:
    """Put history into the store: from files, of which all go in or none, or from a historian."""
    from service.cli.terminal import TerminalProgress
    from service.plant.loading import load_plant
    from service.storage.importing import backfill, import_files

    if files and not since:
        typer.echo(import_files(files, load_plant(plant), data, replace, TerminalProgress(), user_name()))
        return
    if files or not since or not (found := historians(sql, query, pi)):
        raise UserError("Name the files to import; or give --since with --sql and --query, or with --pi.")
    loaded = load_plant(plant)
    for historian in found:
        typer.echo(
            backfill(historian, loaded, data, _time_ns(since, loaded.zone), replace, TerminalProgress(), user_name())
        )


def _time_ns(text: str, zone: tzinfo) -> int:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError as error:
        raise UserError(f"--since is {text!r}. Write it like 2025-01-31 or 2025-01-31T12:00.") from error
    if (
        not datetime(1980, 1, 1, tzinfo=UTC)
        <= (moment := moment.replace(tzinfo=moment.tzinfo or zone))
        < datetime.now(UTC)
    ):
        raise UserError(f"--since is {text}. Give a time between 1980 and now.")
    return int(moment.timestamp()) * 10**9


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
    from service.cli.summary import print_outcome, survey_in
    from service.plant.loading import load_plant
    from service.records.field import FieldRecords
    from service.records.surveys import outcome_of
    from service.storage.folder import DataFolder

    if bool(files) == (withdraw is not None):
        raise UserError("Name the survey's files, or give --withdraw with a survey's number.")
    loaded = load_plant(plant)
    if withdraw is not None:
        DataFolder.existing(data).surveys.withdraw(withdraw, user_name())
        typer.echo(f"Withdrew survey {withdraw}.")
        return
    read = survey_in(files or [], loaded, date)
    stored = (folder := DataFolder(data)).surveys.add(read, user_name())
    FieldRecords(loaded, folder).open_found()
    typer.echo(f"Stored as survey {stored.id}.")
    print_outcome(outcome_of(read.date, read.tubes, folder.nights.as_of(read.date)))


def export(out: Annotated[Path, typer.Argument(metavar="OUT.parquet")], data: Data) -> None:
    """Write the stored good samples: tag, timestamp (UTC), value."""
    from ingest.store.store import export_good
    from service.storage.folder import DataFolder

    if out.suffix.lower() in (".csv", ".tsv", ".txt", ".json", ".xlsx"):
        raise UserError(f"{out}: the export is Parquet. Give it a name that ends in .parquet.")
    typer.echo(f"Wrote {export_good(DataFolder.existing(data).samples, out):,} samples to {out}.")


def backup(
    archive: Annotated[Path, typer.Argument(metavar="OUT.zip")],
    data: Data,
    plant: Annotated[Path | None, option("plant", "The plant file, if the service has not run with it yet.")] = None,
) -> None:
    """Copy samples, results, records and the plant file into one file, also while the service runs."""
    from service.plant.loading import load_plant
    from service.storage.backup import back_up
    from service.storage.folder import DataFolder
    from service.storage.history import keep_plant, kept_files

    folder = DataFolder.existing(data)
    if plant and not kept_files(folder.database):
        keep_plant(folder.database, load_plant(plant), user_name())
    back_up(folder, archive)
    held = (
        "It holds the plant file"
        if kept_files(folder.database)
        else "Give --plant to add the plant file. It holds data"
    )
    typer.echo(f"Wrote {archive}. {held}, and no secrets.")


def restore(
    archive: Annotated[Path, typer.Argument(metavar="BACKUP.zip")],
    data: Data,
    keep_tokens: Annotated[bool, option("keep-tokens", "Let its tokens work, also those revoked since.")] = False,
) -> None:
    """Unpack a backup into an empty data folder."""
    from service.storage.backup import restore

    restored = restore(archive, data, user_name(), keep_tokens)
    if restored.files:
        typer.echo(f"Restored into {data}, with its plant file. Start it with `troughwatch serve --data {data}`.")
    else:
        typer.echo(f"Restored into {data}. This backup has no plant file, so give yours with --plant.")
    if restored.revoked_tokens:
        typer.echo(
            f"Its tokens no longer work, as some may have been revoked since: {', '.join(restored.revoked_tokens)}. "
            "Make new ones with `troughwatch token add`, or restore with --keep-tokens."
        )
