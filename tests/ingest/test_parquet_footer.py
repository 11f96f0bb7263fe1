"""When a Parquet file begins, from its footer alone."""

import gc

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest.files.typed import earliest_ns


@pytest.fixture
def file(tmp_path):
    table = pa.table({"nested": [{"a": 1, "b": 2}] * 4, "time": pa.array([7, 8, 3, 9], pa.timestamp("us"))})
    pq.write_table(table, tmp_path / "night.parquet", row_group_size=2)
    return tmp_path / "night.parquet"


def test_it_is_the_earliest_of_all_row_groups(file):
    assert earliest_ns(file) == 3000


def test_no_footer_waits_for_the_garbage_collector(file):
    """A year's footers of 760 columns are 500 MB."""
    gc.collect()
    gc.disable()
    try:
        before = sum(type(one) is pq.FileMetaData for one in gc.get_objects())
        earliest_ns(file)
        assert sum(type(one) is pq.FileMetaData for one in gc.get_objects()) == before
    finally:
        gc.enable()
