"""Fuzzes our own parsers, which may only read or refuse. Needs `pip install atheris`.

python -m tests.validation.fuzzing files|messages|tables FOLDER -max_total_time=240 -timeout=20
"""

import io
import json
import sys
from contextlib import suppress
from pathlib import Path

import atheris
import pandas as pd

with atheris.instrument_imports(include=["ingest"]):
    from ingest.errors import IngestError
    from ingest.files.named_columns import read_columns
    from ingest.files.reader import read_samples
    from ingest.files.report import FileReport, describe_roles
    from ingest.files.sources import sources_of
    from ingest.messages.buffer import SampleBuffer
    from ingest.messages.decoding import readings_in_message
    from ingest.settings import InputSettings, Qualities, zone_named
    from ingest.tags import TagMatcher

from tests.support import forms
from tests.support.messages import SHAPES
from tests.support.processes import SHARED

TAGS, SETTINGS = ["NW01_TA", "NW01_TB"], InputSettings(zone=zone_named("Europe/Madrid"))


def files(data):
    with suppress(IngestError):
        for source in sources_of("a.csv", lambda: io.BytesIO(data), len(data)):
            list(read_samples(source, TAGS, SETTINGS, report := FileReport("")))
            describe_roles(report)


def tables(data):
    with suppress(IngestError):
        for source in sources_of("a.csv", lambda: io.BytesIO(data), len(data)):
            read_columns(source)


def messages(data):
    buffer = SampleBuffer(TagMatcher(TAGS), SETTINGS)
    with suppress(IngestError):
        buffer.add(readings_in_message(data, Qualities()))
    buffer.samples()


def seeds(target):
    if target == "messages":
        return [message if isinstance(message, str) else json.dumps(message) for message, _ in SHAPES]
    wide = pd.DataFrame(dict.fromkeys(TAGS, (1.5, 2.5, 3.5)), pd.date_range("2025-09-21", periods=3, tz="UTC"))
    found = [path.read_bytes() for path in SHARED.glob("data/exports/*/*/input.*") if path.stat().st_size < 4000]
    return [*(form(wide) for form in forms.TEXTS.values()), *found, "time_s;air_c\n1;2,5\n2;1.020\n"]


if __name__ == "__main__":
    name, folder = sys.argv.pop(1), Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for number, seed in enumerate(seeds(name)):
        (folder / f"seed-{number}").write_bytes(seed if isinstance(seed, bytes) else seed.encode())
    atheris.Setup(sys.argv, {"files": files, "messages": messages, "tables": tables}[name])
    atheris.Fuzz()
