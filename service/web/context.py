"""What a route gets hold of."""

from typing import Annotated

from fastapi import Depends, Path, Request

from service.records.field import FieldRecords
from service.running.installation import Installation, ServiceStatus


class NoPlantError(Exception):
    """The service was started without a plant file, and has none yet."""


def _installation(request: Request) -> Installation:
    installation: Installation | None = request.app.state.host.site
    if not installation:
        raise NoPlantError
    return installation


def _records(request: Request) -> FieldRecords:
    return _installation(request).records


def _status(request: Request) -> ServiceStatus:
    return _installation(request).status


Records = Annotated[FieldRecords, Depends(_records)]
Status = Annotated[ServiceStatus, Depends(_status)]


def _name(request: Request) -> str:
    return str(request.state.name)


UserName = Annotated[str, Depends(_name)]  # of who acts
Id = Annotated[int, Path(ge=0, lt=2**63)]
