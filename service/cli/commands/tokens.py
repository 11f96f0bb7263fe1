"""`troughwatch token`."""

from enum import StrEnum
from typing import Annotated

import typer

from service.cli.options import Data, option, user_name
from service.errors import UserError

app = typer.Typer(help="A token of its own for each person or program.", no_args_is_help=True, rich_markup_mode=None)
NameArgument = Annotated[
    str, typer.Argument(metavar="NAME", help="Of the person or program. It goes on what they record.")
]


class _RoleName(StrEnum):
    reader = "reader"
    planner = "planner"
    administrator = "administrator"


@app.command()
def add(name: NameArgument, data: Data, role: Annotated[_RoleName, option("role", "What the token may do.")]) -> None:
    """Make a token and print it. It works at once, and cannot be shown again."""
    from service.storage.folder import DataFolder

    if not data.is_dir():
        raise UserError(f"{data}: there is no such folder. Check --data; for a new service, make the folder first.")
    typer.echo(DataFolder(data).tokens.add(name, role.value, user_name()))


@app.command("list")
def list_(data: Data) -> None:
    """Show each token's name, role and dates."""
    from service.storage.folder import DataFolder

    for token in (tokens := DataFolder.existing(data).tokens.tokens()):
        revoked = f", revoked {token.revoked_at:%Y-%m-%d}" if token.revoked_at else ""
        typer.echo(f"{token.name}: {token.role}, made {token.made_at:%Y-%m-%d}{revoked}")
    if not tokens:
        typer.echo("There are none. Make one with `troughwatch token add`.")


@app.command()
def revoke(name: NameArgument, data: Data) -> None:
    """End one token and its logins, at once."""
    from service.storage.folder import DataFolder

    DataFolder.existing(data).tokens.revoke(name, user_name())
    typer.echo(f"Revoked the token of {name}.")
