"""Who a reverse proxy says that the user is, and the role that follows from it."""

import re
from dataclasses import dataclass, field

from starlette.datastructures import Headers

from service.errors import UserError
from service.web.roles import Right

USER_MARK = "user:"
# A proxy adds one of these, so a request that has one has not come from this machine's own browser.
FORWARDING_HEADERS = ("forwarded", "via", "x-real-ip", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto")
_TOP_OF_A_DIRECTORY = ("dc", "o", "c")


@dataclass(frozen=True)
class Proxy:
    """Everyone whom it lets in may read, unless readers are named."""

    groups_header: str = "X-Forwarded-Groups"
    user_header: str = "X-Forwarded-User"
    names: dict[Right, set[str]] = field(default_factory=dict)  # of groups, and of users behind USER_MARK

    @classmethod
    def of(cls, groups_header: str, user_header: str | None, names: dict[Right, str]) -> "Proxy":
        """A proxy sets only its own headers, and lets a client's others through. So the two must be of one family."""
        listed = {right: {n for part in text.split(";") for n in _names_in(part)} for right, text in names.items()}
        if not user_header and any(name.startswith(USER_MARK) for own in listed.values() for name in own):
            raise UserError(
                "A role for a named user needs --user-header: the header in which your proxy gives the user, such as "
                "X-Forwarded-Preferred-Username or Remote-User."
            )
        of_its_family, fits = re.subn(r"(?i)groups$", "User", groups_header)
        return cls(groups_header, user_header or (of_its_family if fits else ""), listed)

    @property
    def gives_roles(self) -> bool:
        return any(self.names.values())

    def user(self, headers: Headers) -> str:
        """None if the header comes twice, as one of them is then the client's own."""
        values = _values(headers, self.user_header)
        return values[0].strip() if len(values) == 1 else ""

    def right_of(self, headers: Headers) -> Right:
        groups = {name for value in _values(headers, self.groups_header) for name in _names_in(value)}
        own = {name for name in groups if not name.startswith(USER_MARK)}
        if user := self.user(headers):
            own.add(USER_MARK + user.casefold())
        least = Right.NONE if self.names.get(Right.READER) else Right.READER
        return max((right for right, names in self.names.items() if names & own), default=least)


def _values(headers: Headers, name: str) -> list[str]:
    """Proxies write UTF-8, which Starlette has read as Latin-1."""
    return [value.encode("latin-1").decode(errors="replace") for value in headers.getlist(name)]


def _names_in(text: str) -> set[str]:
    """Commas part the names, and also the pieces of an LDAP name such as CN=Admins,OU=Groups,DC=plant.

    Such a name ends where the top of its directory is followed by anything else.
    """
    names: list[str] = []
    for listed in text.casefold().split("|"):
        before = None
        for piece in filter(None, map(str.strip, re.split(r"(?<!\\),", listed))):
            attribute = piece.partition("=")[0].strip() if "=" in piece else None
            ended = before in _TOP_OF_A_DIRECTORY and attribute not in _TOP_OF_A_DIRECTORY
            if attribute and before and not ended:
                names[-1] += f",{piece}"
            else:
                names.append(piece)
            before = attribute
    return set(names)
