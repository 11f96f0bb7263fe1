"""Brings the Spanish catalogue into line with the messages in the code. New ones get an empty translation.

Run it as `python -m scripts.messages`. A key that the code no longer has is kept as obsolete, since stored messages
may still have it.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from babel.messages import Catalog
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po, write_po

from heatloss.lab.receiver import STATES
from heatloss.night.peak_method import QUADRANT_ADVICE
from heatloss.results import SensorFault
from heatloss.wording import TEMPLATES
from service.pipeline.left_out import WORDS
from service.storage.tokens import Role
from service.storage.work import State

ROOT = Path(__file__).resolve().parents[1]
SPANISH = ROOT / "service/messages/es.po"
KEYWORDS = {"_": None, "Message": None, "_num": None, "_n": (1, 2)}
METHODS = [("**.py", "python"), ("**.html", "jinja2.ext:babel_extract")]


def messages() -> Iterator[str | tuple[str, ...]]:
    """Those that are marked where they stand, and those of whole tables."""
    options = {"**.html": {"silent": "false"}}
    for package in ("tof", "heatloss", "ingest", "service"):
        for _, _, message, *_ in extract_from_dir(ROOT / package, METHODS, options, KEYWORDS):
            if not isinstance(message, str) or re.search("[A-Za-z]{2}", re.sub("{.*?}", "", message)):
                yield message
    for table in (TEMPLATES, QUADRANT_ADVICE):
        yield from table.values()
    yield from (text for texts in WORDS.values() for text in texts)
    yield from (*get_args(SensorFault), *get_args(State), *get_args(Role), *STATES)


def updated() -> Catalog:
    with SPANISH.open("rb") as stream:
        old = read_po(stream, "es")
    new = Catalog("es", project="troughwatch", header_comment=old.header_comment, fuzzy=False)
    new.mime_headers = old.mime_headers
    for message in messages():
        key = message if isinstance(message, str) else message[0]
        known = old.get(key) or old.obsolete.get(key)
        new.add(message, known.string if known else "" if isinstance(message, str) else ("", ""))
    gone = [one for one in (*old, *old.obsolete.values()) if isinstance(one.id, str) and one.id not in new]
    new.obsolete = {one.id: one for one in gone if one.id and one.string}
    for message in (*new, *new.obsolete.values()):
        message.flags.discard("python-format")  # a percent sign is only text here
    return new


def write(catalogue: Catalog) -> None:
    with SPANISH.open("wb") as stream:
        write_po(stream, catalogue, width=120, no_location=True, sort_output=True)


if __name__ == "__main__":
    write(catalogue := updated())
    print(
        f"{sum(not all([m.string] if isinstance(m.string, str) else m.string) for m in catalogue)} are not translated."
    )
