"""`troughwatch imports`."""

from typing import Annotated

import typer

from service.cli.options import Data, Json, user_name

app = typer.Typer(help="What each import did, and taking one back.", no_args_is_help=True, rich_markup_mode=None)


@app.command("list")
def list_(data: Data, as_json: Json = False) -> None:
    """Show each import with the samples that it added, changed and removed, newest first."""
    from pydantic_core import to_json

    from service.cli.terminal import print_table
    from service.messages.wording import IMPORT_KINDS, some_of
    from service.storage.folder import DataFolder

    imports = DataFolder.existing(data).samples.imports()
    if as_json:
        typer.echo(to_json({"imports": imports}))
        return
    rows = (
        (
            one.id,
            f"{one.made_at:%Y-%m-%d %H:%M}" if one.made_at else "",
            IMPORT_KINDS[one.kind],
            some_of(one.names, 3),
            *(f"{count:,}" for count in (one.added, one.changed, one.removed)),
            "taken back" if one.taken_back_at else "",
        )
        for one in imports
    )
    print_table("Imports", (">Number", "Time (UTC)", "Kind", "Source", ">Added", ">Changed", ">Removed", ""), rows)
    if not imports:
        typer.echo("There are none.")


@app.command()
def take_back(number: Annotated[int, typer.Argument(metavar="NUMBER", min=1)], data: Data) -> None:
    """Leave the samples as they would be without this import. The service then works its nights out again."""
    from service.storage import importing
    from service.storage.folder import DataFolder

    typer.echo(
        importing.take_back(DataFolder.existing(data).samples, DataFolder.existing(data).history, number, user_name())
    )
