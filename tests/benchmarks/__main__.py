"""Runs the benchmarks, or those named: python -m tests.benchmarks [NAME ...]"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks import analysis, importing, serving, streaming

BENCHMARKS = {
    "large": analysis.large,
    "analyze": analysis.command,
    "archive": analysis.archive,
    "year": analysis.year,
    "import": importing.run,
    "store": importing.store,
    "workbook": importing.workbook,
    "sql": importing.sql,
    "survey": importing.survey,
    "stream": streaming.run,
    "ranking": serving.ranking,
    "morning": serving.morning,
    "pages": serving.pages,
    "days": analysis.days,
    "hourly": analysis.hourly,
    "watch": importing.watch,
    "restart": serving.restart,
    "memory": serving.memory,
    "backlog": serving.backlog,
    "demo": serving.demo,
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"There is no benchmark {min(unknown)}. Choose from {', '.join(BENCHMARKS)}.")
for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n{name}", flush=True)
    with TemporaryDirectory() as folder:
        BENCHMARKS[name](Path(folder))
