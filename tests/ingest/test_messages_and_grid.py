import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingest.errors import IngestError
from ingest.grid import on_grid, resolution
from ingest.messages.buffer import SampleBuffer
from ingest.messages.decoding import readings_in_message
from ingest.samples import Flag, Series
from ingest.settings import InputSettings, Qualities
from ingest.store.store import SampleStore
from ingest.stream.intake import Intake
from ingest.stream.source import SourceState
from ingest.tags import TagMatcher
from tests.support.messages import SHAPES, T
from tests.support.processes import SHARED, needs_shared


def decode(message):
    buffer = SampleBuffer(TagMatcher(["NW01_TA"]), InputSettings())
    buffer.add(
        readings_in_message((message if isinstance(message, str) else json.dumps(message)).encode(), Qualities())
    )
    return [
        (t / 1e9 - T, None if v != v else v, Flag(f))
        for s in buffer.samples().values()
        for t, v, f in zip(*s, strict=True)
    ]


@pytest.mark.parametrize(("message", "expected"), SHAPES)
def test_message_shapes(message, expected):
    assert decode(message) == expected


@pytest.mark.parametrize(
    "message",
    [
        "",
        "hello",
        "{",
        "[1]",
        '{"tag": "NW01_TA"}',
        "{}",
        "m NW01_TA=1",
        {"tag": "NW01_TA", "timestamp": 5, "value": 1},
    ],
)
def test_unreadable_messages_say_why(message):
    with pytest.raises(IngestError):
        decode(message)


KEYS = st.sampled_from(
    [
        "tag",
        "timestamp",
        "value",
        "fields",
        "values",
        "id",
        "t",
        "Payload",
        "Messages",
        "Status",
        "NW01_TA",
        "Items",
        "quality",
    ]
)
LEAVES = st.none() | st.floats() | st.integers() | st.sampled_from(["NW01_TA", T, "0001-01-01", "x"])


@given(st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=5)))
def test_any_json_is_decoded_or_refused(document):
    try:
        samples = decode(json.dumps([document]))
    except IngestError:
        samples = []
    assert all(value is not None or flag for _, value, flag in samples)


TIME_S = np.arange(0, 7200, 10)
TRUE_C = 150 - TIME_S / 900 + 15 * (1 + np.tanh((TIME_S - 4000) / 60))


def series(keep, flags=None):
    return Series(TIME_S[keep] * 10**9, TRUE_C[keep], np.zeros(len(TIME_S), np.uint8)[keep] if flags is None else flags)


def test_a_deadband_is_rebuilt_without_delay():
    keep = [0]
    for at, value in enumerate(TRUE_C):
        keep += [at] * bool(abs(value - TRUE_C[keep[-1]]) >= 0.2)
    miss_k = on_grid(series(keep), TIME_S * 10**9, "auto", 1800) - TRUE_C
    assert np.abs(miss_k).max() < 0.4  # where the value turns, it may cross the whole band unseen
    assert abs(miss_k[:350].mean()) < 0.01
    assert (resolution([series(keep)]).spacing_s, round(resolution([series(keep)]).smallest_change, 1)) == (10, 0.2)


def test_swinging_door_is_rebuilt_by_straight_lines_up_to_the_longest_gap():
    keep = [0, 170, 300, 350, 378, 384, *range(388, 413, 1), 416, 422, 450, 719]
    found_c = on_grid(series(keep), TIME_S * 10**9, "auto", 1800)
    np.testing.assert_allclose(found_c[:451], TRUE_C[:451], atol=0.1)
    assert np.isnan(found_c[451:719]).all()


def test_neither_a_gap_nor_a_bad_sample_is_bridged():
    keep = np.r_[0:100, 106:720]
    found_c = on_grid(series(keep, (keep == 300).astype(np.uint8)), TIME_S * 10**9, "auto", 1800)
    assert np.flatnonzero(np.isnan(found_c)).tolist() == [*range(100, 106), 300]


def test_an_even_cool_down_behind_a_deadband_is_not_taken_for_even_samples():
    """It passes the deadband about once a minute, and then stands still for ten."""
    time_s = np.arange(0, 36000, 20)
    true_c = 220 - np.where(time_s < 9000, time_s, np.maximum(time_s - 600, 9000)) / 600
    true_c, kept = true_c + np.random.default_rng(0).normal(0, 0.015, len(time_s)), [0]
    kept += (at for at in range(len(time_s)) if abs(true_c[at] - true_c[kept[-1]]) > 0.1)
    stored = Series(time_s[kept] * 10**9, true_c[kept], np.zeros(len(kept), np.uint8))
    assert np.abs(on_grid(stored, time_s * 10**9, "auto", None) - true_c).max() < 0.15


@pytest.mark.parametrize("said", [{"status": "Bad"}, {"Quality": "Bad"}, {"statusCode": 0x80000000}])
def test_a_plain_messages_quality_counts_under_any_name(said):
    ((_, _, flag),) = decode({"tag": "NW01_TA", "timestamp": T, "value": 150} | said)
    assert flag != Flag.GOOD


def taken_in(plant, folder, message):
    """The good samples that a live source would store of it."""
    intake = Intake(SampleStore(folder / "samples"), plant.wanted(), SourceState("kafka"))
    with suppress(IngestError):
        intake.buffer.add(readings_in_message(message.encode(), plant.input.qualities))
    found = intake.buffer.samples() if len(intake.buffer) else {}
    return [(tag, t // 10**9, v) for tag, one in found.items() for t, v, f in zip(*one, strict=True) if f == Flag.GOOD]


@pytest.mark.parametrize("more", [{"unit": "degF"}, {"timestamp": "2000-01-01T00:07:00Z"}])
def test_another_unit_and_a_reset_clock_give_no_good_sample(small, tmp_path, more):
    message = {"tag": "NW01_TA", "timestamp": "2025-09-01T22:00:00Z", "value": 150}
    assert [len(taken_in(small.plant, tmp_path, json.dumps(one))) for one in (message, message | more)] == [1, 0]


@needs_shared
def test_the_reference_messages(small, tmp_path):
    good, bad = (
        (SHARED / "data/messages" / name).read_text(encoding="utf-8").splitlines()
        for name in ("good.txt", "not-good.txt")
    )
    assert [taken_in(small.plant, tmp_path, line) for line in good] == [[("NW01_TA", 1_756_764_000, 200.5)]] * len(good)
    assert [line for line in bad if any(value == 150 for *_, value in taken_in(small.plant, tmp_path, line))] == []
