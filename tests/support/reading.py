"""The reader on a file's content."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from ingest.files import sources
from ingest.files.reader import read_samples
from ingest.files.report import FileReport
from ingest.samples import merge
from ingest.settings import InputSettings, Qualities, zone_named

MADRID = zone_named("Europe/Madrid")


def read(content, tags=("A", "B"), **settings):
    """Each tag's good samples as (UTC time, value), and the report."""
    with TemporaryDirectory() as folder:
        path, report = Path(folder, "export.csv"), FileReport("")
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        rules = Qualities(settings.pop("quality_scheme", None))
        options = InputSettings(**{"zone": MADRID, "qualities": rules} | settings)
        samples = merge(
            batch for source in sources.sources_in(path) for batch in read_samples(source, tags, options, report)
        )
    good = {tag: series.pick(series.flag == 0) for tag, series in samples.items()}
    return {
        tag: [(f"{pd.Timestamp(t):%m-%d %H:%M:%S}", v) for t, v in zip(s.time_ns, s.value, strict=True)]
        for tag, s in good.items()
    }, report
