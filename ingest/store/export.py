"""Gets the good samples out of the store."""

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ingest.samples import Flag
from ingest.store.parts import as_table
from ingest.store.rows import SampleRows
from ingest.store.store import SampleStore

SCHEMA = pa.schema({"tag": pa.string(), "timestamp": pa.timestamp("us", "UTC"), "value": pa.float64()})


def export_good(store: SampleStore, path: Path) -> int:
    """Write one Parquet file, an hour at a time, and count its rows."""
    rows, draft = 0, path.with_name(f".{path.name}.part")
    try:
        with pq.ParquetWriter(draft, SCHEMA, compression="zstd") as writer:
            for table in (as_table(SampleRows.of(samples)) for samples in store.hours() if samples):
                good = table.filter(pc.equal(table["flag"], int(Flag.GOOD))).select(SCHEMA.names).cast(SCHEMA)
                writer.write_table(good)
                rows += good.num_rows
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return rows
