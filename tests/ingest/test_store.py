from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest import nights
from ingest.errors import IngestError
from ingest.samples import DAY_NS, HOUR_NS, Series, group
from ingest.settings import zone_named
from ingest.store import disk
from ingest.store import store as store_module
from ingest.store.store import MIGRATIONS, SampleStore

START_NS = 20_000 * DAY_NS


def samples(rows):
    """From (tag number, minute, value, flag)."""
    codes, minutes, values, flags = np.array(rows, float).reshape(-1, 4).T
    return group(
        codes.astype(int),
        ["A", "B"],
        Series(START_NS + minutes.astype(np.int64) * 60 * 10**9, values, flags.astype(np.uint8)),
    )


def put(store, rows):
    with store.writing() as writer:
        writer.add_live(samples(rows), "test")
    return writer


def on_disk(store):
    table = pd.read_parquet(store.root)
    return sorted(
        ("AB".index(r.tag), (r.timestamp.value - START_NS) // (60 * 10**9), r.value, r.flag) for r in table.itertuples()
    )


row = st.tuples(
    st.integers(0, 1), st.sampled_from([0, 1, 59, 60, 1439, 1440]), st.sampled_from([1.0, 2.0]), st.sampled_from([0, 2])
)


@given(st.lists(st.lists(row, min_size=1, max_size=8), min_size=1, max_size=5))
def test_each_sample_stands_once_as_the_last_batch_had_it(batches):
    """Within one batch, the better flag wins and then the lower value, in any order."""
    expected = {r[:2]: r for batch in batches for r in sorted(batch, key=lambda r: (r[3], r[2]), reverse=True)}
    for order in (batches, [batch[::-1] for batch in batches]):
        with TemporaryDirectory() as folder:
            store = SampleStore(Path(folder))
            tallies = [put(store, batch).tally for batch in order]
            assert on_disk(store) == sorted(expected.values())
            assert sum(tally.added for tally in tallies) == len(expected)
            assert [t.added + t.changed + t.dropped.total() for t in tallies] == list(map(len, batches))


def test_compaction_keeps_all_and_calls_for_no_new_analysis(tmp_path, monkeypatch):
    store = SampleStore(tmp_path)
    for minute in range(5):
        put(store, [(0, minute, minute, 0)])
    before = on_disk(store), store.last_arrival(START_NS, START_NS + HOUR_NS)
    put(store, [(0, 3, 3, 0)])
    monkeypatch.setattr(store_module, "QUIET_S", 0)
    store.compact()
    assert len(list(tmp_path.glob("day=*/*.parquet"))) == 1
    assert (on_disk(store), store.last_arrival(START_NS, START_NS + HOUR_NS)) == before
    assert duckdb.execute(
        "SELECT sum(value) FROM read_parquet(?) WHERE tag = 'A'", [f"{tmp_path}/day=*/*.parquet"]
    ).fetchone() == (10,)


def test_a_change_cut_off_after_its_journal_is_finished_by_the_next_user(tmp_path, monkeypatch):
    put(store := SampleStore(tmp_path), [(0, 0, 2, 0), (1, 0, 5, 0)])
    with monkeypatch.context() as patch:
        patch.setattr(disk, "_finish", lambda root: None)
        put(store, [(0, 0, 1, 0)])
    assert store.read(START_NS, START_NS + 1)["A"].value.tolist() == [1]
    assert on_disk(store) == [(0, 0, 1, 0), (1, 0, 5, 0)]


def test_a_failed_write_leaves_nothing(tmp_path):
    put(store := SampleStore(tmp_path), [(0, 0, 1, 0)])
    before = sorted(tmp_path.rglob("*"))

    def fail():
        with store.writing() as writer:
            writer.add_live(samples([(0, 5000, 1, 0)]), "test")
            raise OSError("disk full")

    with pytest.raises(OSError, match="disk full"):
        fail()
    assert sorted(tmp_path.rglob("*")) == before


def test_retention_takes_whole_days(tmp_path):
    put(store := SampleStore(tmp_path), [(0, 0, 1, 0), (0, 1440, 1, 0)])
    store.expire(START_NS + DAY_NS + HOUR_NS)
    assert (on_disk(store), store.expired_before_ns) == ([(0, 1440, 1, 0)], START_NS + DAY_NS)


def test_a_migration_runs_once_and_the_older_release_then_refuses(tmp_path):
    put(store := SampleStore(tmp_path), [(0, 0, 1, 0)])
    calls = []
    steps = [*MIGRATIONS, lambda root, change: calls.append(change.put(root / "_new").write_text("x"))]
    for _ in range(2):
        disk.migrate(tmp_path, steps)
    assert (calls, (tmp_path / "_new").read_text(), on_disk(store)) == ([1], "x", [(0, 0, 1, 0)])
    with pytest.raises(IngestError, match=f"format version {len(steps)}.*Install the newer"):
        SampleStore(tmp_path)


@pytest.mark.parametrize(("night", "hours"), [("2026-03-29", 23), ("2026-10-25", 25), ("2026-06-15", 24)])
def test_a_night_runs_from_noon_to_noon(night, hours):
    zone, night = zone_named("Europe/Madrid"), pd.Timestamp(night).date()
    start_ns, end_ns = nights.night_bounds_ns(night, zone)
    assert end_ns - start_ns == hours * HOUR_NS
    assert [nights.night_of(ns, zone) == night for ns in (start_ns - 1, start_ns, end_ns - 1, end_ns)] == [
        False,
        True,
        True,
        False,
    ]


def test_the_sorter_gives_back_what_did_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(nights, "SAMPLES_IN_MEMORY", 2)
    with nights.NightSorter(zone_named("UTC")) as sorter:
        for minute in (800, 3, 2, 801, 1):
            sorter.add(samples([(0, minute, minute, 0)]), Path(str(minute % 2)))
        assert [sorter.take(night)["A"].value.tolist() for night in sorter.nights] == [[1, 2, 3], [800, 801]]
