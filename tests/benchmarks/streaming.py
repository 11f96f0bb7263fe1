"""The Kafka consumer against a loop that only parses, on one sample a message."""

import json
import time
import uuid
from datetime import UTC, datetime

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.admin import NewTopic

from service.plant.loading import load_plant
from service.simulator.example import write_plant
from service.simulator.field import SimulatedField
from service.simulator.night import Recording
from tests.benchmarks.measuring import peak_mb, say
from tests.support.brokers import Broker
from tests.support.processes import TROUGHWATCH, running

MESSAGES = 500_000  # noida-db stops answering at three times as many
START_S = 1_756_688_400


def _fill(address, topic, tags):
    producer = KafkaProducer(bootstrap_servers=address, enable_idempotence=False, linger_ms=50, batch_size=1 << 18)
    for number in range(MESSAGES):
        scan, at = divmod(number, len(tags))
        # Each sample has a time of its own, as from OPC UA, so that no cache of stamps can help.
        stamp = datetime.fromtimestamp(START_S + 5 * scan + at / 1000, UTC).isoformat()
        producer.send(topic, json.dumps({"tag": tags[at], "timestamp": stamp, "value": number % 997 / 10}).encode())
        if number % 50_000 == 0:
            producer.flush()
    producer.close()


def _bare_per_s(address, topic):
    consumer = KafkaConsumer(
        topic, bootstrap_servers=address, group_id=f"{topic}-bare", auto_offset_reset="earliest", max_poll_records=5000
    )
    progress, count = [], 0
    while count < MESSAGES:
        for records in consumer.poll(timeout_ms=250).values():
            count += len([json.loads(record.value) for record in records])
            progress.append((time.perf_counter(), count))
    consumer.close()
    return _per_s(progress)


def _per_s(progress):
    """From the first messages on, which leaves out starting and joining the group."""
    (first_s, first), (last_s, last) = progress[0], progress[-1]
    return (last - first) / (last_s - first_s)


def run(folder):
    plant = write_plant(SimulatedField(1), Recording(), folder)
    broker, topic = Broker(folder / "broker").start(), f"benchmark-{uuid.uuid4().hex}"
    try:
        admin = KafkaAdminClient(bootstrap_servers=broker.address)
        admin.create_topics([NewTopic(topic, 3, 1)])
        _fill(broker.address, topic, load_plant(plant).tags)
        bare_per_s, progress, peaks_mb, committed = _bare_per_s(broker.address, topic), [], [], 0
        options = ["--plant", plant, "--data", folder / "data", "--kafka", broker.address, "--topic", topic]
        with running([*TROUGHWATCH, "ingest", *options, "--group", topic], folder / "log") as consumer:
            while committed < MESSAGES:
                time.sleep(0.1)
                now = sum(max(place.offset, 0) for place in admin.list_group_offsets(topic)[topic].values())
                if now > committed:
                    progress.append((time.perf_counter(), committed := now))
                    peaks_mb.append(peak_mb(consumer))
        admin.close()
    finally:
        broker.stop()
    # The last write waits for the flush interval, not for the consumer.
    ours_per_s = _per_s(progress[:-1])
    say(
        f"{broker.name}: bare loop {bare_per_s:,.0f} a second; "
        f"stored {ours_per_s:,.0f} a second, {ours_per_s / bare_per_s:.0%}"
    )
    say(f"peak memory {peaks_mb[len(peaks_mb) // 3]:.0f} MB after a third, {peaks_mb[-1]:.0f} MB at the end")
