"""The role that a request needs."""

from enum import IntEnum


class Right(IntEnum):
    """Each may do all that those before it may."""

    NONE = 0
    READER = 1
    PLANNER = 2
    ADMINISTRATOR = 3


_OPEN_TO_READ = (
    "/healthz",
    "/readyz",
    "/login",
    "/preferences",
    "/static/style.css",
    "/static/dark.css",
    "/static/forms.js",
)
_OPEN_TO_POST = ("/login", "/login/first", "/logout")
_STORE_NOTHING = ("/lab/", "/api/v1/lab/")
_OF_PLANNERS = ("/planner/", "/surveys", "/api/v1/alerts", "/api/v1/inspections", "/api/v1/surveys", "/api/v1/work")


def needed_for(method: str, path: str) -> Right:
    """A change that no rule names is for administrators alone."""
    if method in ("GET", "HEAD", "OPTIONS"):
        if path in _OPEN_TO_READ:
            return Right.NONE
        return Right.ADMINISTRATOR if path.startswith("/setup") else Right.READER
    if path in _OPEN_TO_POST:
        return Right.NONE
    if path.startswith(_STORE_NOTHING):
        return Right.READER
    return Right.PLANNER if path.startswith(_OF_PLANNERS) else Right.ADMINISTRATOR
