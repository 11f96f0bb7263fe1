"""The manual, which is built when it is first asked for."""

import mimetypes

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from messages import Message

router = APIRouter()


@router.get("/manual")
def _start() -> Response:
    return RedirectResponse("/manual/")


@router.get("/manual/{path:path}")
def _manual(request: Request, path: str) -> Response:
    from service.manual.site import built  # slow to import

    if (path := path or "index.html") not in (site := built(request.app.state.commands, served=True)):
        raise HTTPException(404, Message("The manual has no such page. Its contents are at /manual."))
    return Response(site[path], media_type=mimetypes.guess_type(path)[0])
