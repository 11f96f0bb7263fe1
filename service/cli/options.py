"""Options that several commands share. Each can also be set as a TROUGHWATCH_* variable."""

import getpass
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, help_text: str, **more: Any) -> Any:
    return typer.Option(f"--{name}", envvar=f"TROUGHWATCH_{name.upper().replace('-', '_')}", help=help_text, **more)


def user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "the command line"


Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Exports, or folders of them.")]
PlantPath = Annotated[Path, option("plant", "The plant file.")]
Json = Annotated[bool, option("json", "Print JSON.")]
Data = Annotated[Path, option("data", "The data folder.")]
Port = Annotated[int, option("port", "The port to listen on; 0 takes any free one.", min=0, max=65535)]
SurveyDate = Annotated[datetime | None, option("date", "The day on which the survey was flown.", formats=["%Y-%m-%d"])]
