"""The role that each route needs. One that is not listed is for administrators alone, and a test fails on it."""

from enum import IntEnum

from starlette.routing import compile_path


class Right(IntEnum):
    """Each may do all that those before it may."""

    NONE = 0
    READER = 1
    PLANNER = 2
    ADMINISTRATOR = 3


_ROUTES = {
    Right.NONE: {
        "GET": "/healthz /readyz /login /preferences /static/style.css /static/dark.css /static/forms.js",
        "POST": "/login /login/first /logout",
    },
    Right.READER: {
        "GET": """
            / /loops/{name:path} /quadrants /data /imports /history /report /planner
            /planner/work/{id} /planner/outage
            /planner/sheet /planner/inspections /planner/inspections/{id} /planner/alerts /surveys /surveys/{id}
            /exports/ranking.{format} /exports/work.{format} /exports/outage.{format} /exports/history.{format}
            /lab /lab/{model} /manual /manual/{path:path} /static/{path:path} /metrics
            /docs /docs/oauth2-redirect /openapi.json /static-offline-docs/{path:path}
            /api/v1/ranking /api/v1/state /api/v1/hydrogen /api/v1/left-out /api/v1/flags /api/v1/nights
            /api/v1/nights/{date} /api/v1/loops/{loop:path} /api/v1/sensors /api/v1/alerts /api/v1/inspections
            /api/v1/imports
            /api/v1/troubles /api/v1/history /api/v1/work /api/v1/work/plan /api/v1/work/{id} /api/v1/surveys
            /api/v1/surveys/{id} /api/v1/surveys/{id}/left-out
            /days /exports/valves.{format} /exports/sensor-corrections.{format} /api/v1/days /api/v1/days/{date}
            /api/v1/collectors /api/v1/washing /api/v1/valves /api/v1/sensor-corrections""",
        "POST": """
            /lab/{model} /api/v1/lab/receiver /api/v1/lab/overprediction /api/v1/lab/emittance
            /api/v1/lab/tau-alpha""",  # they store nothing
    },
    Right.PLANNER: {
        "POST": """
            /planner/work/{id} /planner/inspections /planner/inspections/{id} /planner/inspections/{id}/withdraw
            /planner/alerts /planner/alerts/{id} /surveys /surveys/{id}/withdraw
            /api/v1/alerts/acknowledge /api/v1/alerts/{id}/acknowledge /api/v1/inspections /api/v1/surveys""",
        "PATCH": "/api/v1/inspections/{id} /api/v1/work/{id}",
        "DELETE": "/api/v1/inspections/{id} /api/v1/surveys/{id}",
    },
    Right.ADMINISTRATOR: {
        "GET": "/setup /setup/progress",
        "POST": "/setup /setup/files /setup/recognise /setup/remove /setup/discard /imports/{id}/take-back",
        "DELETE": "/api/v1/imports/{id}",
    },
}
STATED = {
    (method, path): right
    for right, methods in _ROUTES.items()
    for method, paths in methods.items()
    for path in paths.split()
}
_PATTERNS = [(method, compile_path(path)[0], right) for (method, path), right in STATED.items()]


def needed_for(method: str, path: str) -> Right | None:
    """None for a request that is no stated route's."""
    method = "GET" if method == "HEAD" else method
    return next((right for own, pattern, right in _PATTERNS if own == method and pattern.fullmatch(path)), None)
