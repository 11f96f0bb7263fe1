"""What a route gets hold of."""

from typing import Annotated

from fastapi import Depends, Path, Request

from service.running.installation import Installation


class NoPlantError(Exception):
    """The service was started without a plant file, and has none yet."""


def _installation(request: Request) -> Installation:
    installation: Installation | None = request.app.state.host.site
    if not installation:
        raise NoPlantError
    return installation


Site = Annotated[Installation, Depends(_installation)]


def _name(request: Request) -> str:
    return str(request.state.name)


Name = Annotated[str, Depends(_name)]  # of who acts
Id = Annotated[int, Path(ge=0, lt=2**63)]
