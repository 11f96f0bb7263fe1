"""What all forms share: one that is sent twice counts once, and an error names the field by its label."""

from collections.abc import Callable, Mapping
from threading import Lock

from fastapi import Request, Response
from fastapi.responses import RedirectResponse

from messages import Message, verbatim

REMEMBERED = 200


class Once:
    """Each page gives its forms a number of their own. The same form with the same number leads where it did."""

    def __init__(self) -> None:
        self._lock, self._led_to = Lock(), dict[int, str]()

    def taken(self, typed: Mapping[str, str], take: Callable[[], Response]) -> Response:
        key = hash(frozenset(typed.items()))
        with self._lock:
            if key in self._led_to:
                return RedirectResponse(self._led_to[key], 303)
            if (response := take()).status_code == 303 and typed.get("once"):
                self._led_to = dict([*self._led_to.items(), (key, response.headers["location"])][-REMEMBERED:])
            return response


def once_of(request: Request) -> Once:
    once: Once = request.app.state.once
    return once


def with_labels(problem: str, labels: Mapping[str, str]) -> Message:
    """`labels` are by the keys that `problem` names."""
    return verbatim(problem).with_texts(lambda name, text: labels.get(text, text) if name == "key" else text)
