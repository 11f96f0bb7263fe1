"""Puts samples on a topic as plain messages, in time order."""

import json
from collections.abc import Iterable
from math import isnan

import numpy as np
from kafka import KafkaProducer
from kafka.errors import KafkaError

from ingest.errors import IngestError
from ingest.samples import Flag, Samples, Series
from ingest.stream.kafka.connection import Broker, naming_refusals

SAMPLES_A_MESSAGE = 1000
_ITEM = '{"tag":%s,"timestamp":"%sZ","value":%s%s}'
_QUALITY = {Flag.UNCERTAIN_QUALITY: ',"quality":"uncertain"', Flag.BAD_QUALITY: ',"quality":"bad"'}


def replay(broker: Broker, nights: Iterable[Samples]) -> int:
    """Returns how many samples the broker has confirmed. All go to one partition, so that they stay in order."""
    sent = 0
    try:
        with naming_refusals():
            producer = KafkaProducer(
                acks="all",
                compression_type="gzip",
                enable_idempotence=False,
                max_in_flight_requests_per_connection=1,
                **broker.connection(),
            )
        try:
            for samples in nights:
                pending = [producer.send(broker.topic, message, key=b"replay") for message in _messages(samples)]
                for future in pending:
                    future.get(timeout=120)
                sent += sum(len(series.time_ns) for series in samples.values())
        finally:
            producer.close(timeout=5)
    except (KafkaError, OSError) as error:
        raise IngestError(
            f"Kafka: {broker.trouble(error)} {sent:,} samples were sent; sending them again is safe."
        ) from error
    return sent


def _messages(samples: Samples) -> Iterable[bytes]:
    tags = [json.dumps(tag) for tag in samples]
    rows = Series.joined(list(samples.values()))
    codes = np.repeat(np.arange(len(tags)), [len(series.time_ns) for series in samples.values()])
    order = np.argsort(rows.time_ns, kind="stable")
    for start in range(0, len(order), SAMPLES_A_MESSAGE):
        at = order[start : start + SAMPLES_A_MESSAGE]
        stamps = np.datetime_as_string(rows.time_ns[at].astype("datetime64[ns]"), "us").tolist()
        columns = (codes[at].tolist(), stamps, rows.value[at].tolist(), rows.flag[at].tolist())
        items = (
            _ITEM % (tags[code], stamp, "null" if isnan(value) else value, _QUALITY.get(flag, ""))
            for code, stamp, value, flag in zip(*columns, strict=True)
        )
        yield f"[{','.join(items)}]".encode()
