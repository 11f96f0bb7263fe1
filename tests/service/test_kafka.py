"""With a broker and a webhook receiver on loopback."""

import json
import re
import shutil
import socket
import ssl
import sys
import uuid
from contextlib import closing
from pathlib import Path

import pytest
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, OffsetAndMetadata, TopicPartition
from kafka.admin import ConfigResource, ConfigResourceType, NewTopic
from kafka.errors import CoordinatorNotAvailableError

from service.plant.loading import load_plant
from tests.support.brokers import HAS_APACHE_KAFKA, PASSWORD, USER, Broker
from tests.support.certificates import certificate
from tests.support.processes import TROUGHWATCH, eventually, running, serving, stored, troubles, webhook

START_S = 1_756_688_400
needs_apache_kafka = pytest.mark.skipif(not HAS_APACHE_KAFKA, reason="Apache Kafka is not installed")
pytestmark = [pytest.mark.xdist_group("kafka"), pytest.mark.slow]


class Topic:
    def __init__(self, broker, folder, plant):
        self.broker, self.name, self.data, self.plant, self.sent = (
            broker,
            f"t-{uuid.uuid4().hex}",
            folder / "data",
            plant,
            [],
        )
        admin = KafkaAdminClient(bootstrap_servers=broker.address)
        admin.create_topics([NewTopic(self.name, 3, 1)])
        admin.close()
        self.options = ["--kafka", broker.address, "--topic", self.name, "--group", self.name]

    def send(self, messages, codec=None):
        producer = KafkaProducer(
            bootstrap_servers=self.broker.address, enable_idempotence=False, compression_type=codec
        )
        for future in [producer.send(self.name, message, partition=at % 3) for at, message in enumerate(messages)]:
            future.get(60)
        producer.close()

    def send_samples(self, count=600, codec=None):
        new = [
            (f"NW0{1 + at % 4}_TA", START_S + at // 4, float(at))
            for at in range(len(self.sent), len(self.sent) + count)
        ]
        self.sent += new
        self.send(
            [
                json.dumps({"tag": tag, "timestamp": time_s, "value": value}).encode()
                for tag, time_s, value in new[::-1] + new[:9]
            ],
            codec,
        )

    def consumer(self, mishap=None, env=None, log="first"):
        program = [sys.executable, "-m", "tests.support.faulty_consumer", mishap] if mishap else TROUGHWATCH
        return running(
            [*program, "ingest", "--plant", self.plant, "--data", self.data, *self.options],
            f"{self.data}.{log}.log",
            env,
        )

    def logged(self, text, log="first"):
        eventually(lambda: text in Path(f"{self.data}.{log}.log").read_text(), f"the log says {text}")

    def stored(self):
        return stored(self.data)

    def all_stored(self):
        eventually(lambda: len(self.stored()) >= len(self.sent), "all samples are stored")

    def committed(self):
        admin = KafkaAdminClient(bootstrap_servers=self.broker.address)
        try:
            found = admin.list_group_offsets(self.name)
            return sum(max(offset.offset, 0) for offset in found.get(self.name, found).values())
        except CoordinatorNotAvailableError:  # a new broker, on which no group has committed yet
            return 0
        finally:
            admin.close()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    started = Broker(tmp_path_factory.mktemp("broker")).start()
    yield started
    started.stop()


@pytest.fixture
def topic(broker, tmp_path, small):
    return Topic(broker, tmp_path, small.path)


def test_replayed_nights_end_in_the_ranking_and_in_one_alert_for_each_fault(topic, small, cli):
    with (
        webhook() as hook,
        serving(small.path, topic.data, *topic.options, env={"TROUGHWATCH_ALERT_URLS": hook.url}) as client,
    ):
        cli("replay", *small.files, "--plant", small.path, *topic.options[:4])
        eventually(lambda: client.get("/api/v1/ranking").json()["date"] == "2025-09-10", "the last night is ranked")
        assert client.get("/api/v1/ranking").json()["ranking"] == json.loads(small.analysis.to_json())["ranking"]
        eventually(
            lambda: "troughwatch_undelivered_alerts 0" in client.get("/metrics").text, "all alerts are delivered"
        )
        assert client.get("/readyz").status_code == 200
        # A replay that pauses for longer than settle_s has a night measured twice.
        assert float(re.search(r"^troughwatch_measured_nights_total (.*)", client.get("/metrics").text, re.M)[1]) >= 10
    assert sorted(message["title"].split(": ")[1] for message in hook.messages) == ["NE02 B-C", "NW01_TC", "SE03 C-D"]


@pytest.mark.parametrize("mishap", ["killed before the write", "killed before the commit"])
def test_a_killed_consumer_loses_and_doubles_nothing(topic, mishap):
    topic.send_samples()
    with topic.consumer(mishap) as process:
        assert process.wait(120) == -9
    assert (bool(topic.stored()), topic.committed()) == (mishap.endswith("commit"), 0)
    topic.send_samples()
    with topic.consumer():
        eventually(lambda: topic.committed() == 1218, "all is committed")
    assert topic.stored() == sorted(topic.sent)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full to run out of space on")
def test_a_full_disk_commits_nothing_until_there_is_room(topic, tmp_path):
    (full := tmp_path / "full").touch()
    topic.send_samples()
    with topic.consumer("disk full", {"DISK_IS_FULL": str(full)}):
        topic.logged("No space left on device")
        assert (topic.stored(), topic.committed()) == ([], 0)
        full.unlink()
        topic.all_stored()
    assert topic.stored() == sorted(topic.sent)


def test_a_partition_without_a_leader_does_not_stop_the_others(topic, tmp_path):
    with topic.consumer("no leader", {"LEADER_IS_GONE": str(tmp_path / "gone")}):
        topic.send_samples()
        topic.all_stored()
        (tmp_path / "gone").touch()
        topic.logged("has no leader")
        topic.send_samples()
        eventually(lambda: len(topic.stored()) >= 1000, "the other two partitions are stored")


def test_the_broker_restarts(topic, small):
    topic.send_samples()
    with serving(small.path, topic.data, *topic.options) as client:
        topic.all_stored()
        topic.broker.stop()
        eventually(lambda: client.get("/readyz").status_code == 503, "/readyz tells of the outage")
        topic.broker.start()
        topic.send_samples()
        topic.all_stored()
        eventually(lambda: client.get("/readyz").status_code == 200, "/readyz recovers")
    assert topic.stored() == sorted(topic.sent)


def test_a_second_consumer_on_the_folder_stands_by_and_takes_over(topic):
    topic.send_samples()
    with topic.consumer() as first:
        topic.all_stored()
        with topic.consumer(log="second"):
            topic.logged("standing by", "second")
            first.kill()
            topic.send_samples()
            topic.all_stored()
    assert topic.stored() == sorted(topic.sent)


@pytest.mark.parametrize("copy", ["rolled back", "cloned"])
def test_a_copy_of_the_folder_goes_on_from_its_own_position(topic, tmp_path, copy):
    topic.send_samples(200)
    with topic.consumer():
        eventually(lambda: topic.committed() == 209, "all is committed")
    shutil.copytree(topic.data, tmp_path / "copy")
    topic.send_samples(500)
    with topic.consumer():
        eventually(lambda: topic.committed() == 718, "all is committed")
    if copy == "rolled back":
        shutil.rmtree(topic.data)
        (tmp_path / "copy").rename(topic.data)
    else:
        topic.data = tmp_path / "copy"
    with topic.consumer():
        topic.all_stored()
    assert topic.stored() == sorted(topic.sent)


def test_an_upgraded_folder_goes_on_from_its_groups_position(topic, cli):
    old = Path(__file__).with_name("format-2")
    cli("restore", old / "backup.zip", "--data", topic.data)
    topic.plant = old / "plant.toml"
    tag, before = load_plant(topic.plant).tags[0], len(topic.stored())
    topic.send([json.dumps({"tag": tag, "timestamp": START_S + 10**7 + at, "value": at}).encode() for at in range(9)])
    with closing(KafkaConsumer(bootstrap_servers=topic.broker.address, group_id=topic.name)) as released:
        released.assign(partitions := [TopicPartition(topic.name, number) for number in range(3)])
        released.commit(dict.fromkeys(partitions, OffsetAndMetadata(2, "", -1)))
    with topic.consumer():
        eventually(lambda: topic.committed() == 9, "the rest is read")
    assert len(topic.stored()) == before + 3


def test_with_the_wrong_plant_file_it_is_not_ready_and_nothing_is_passed(topic, small, tmp_path):
    (wrong := tmp_path / "wrong.toml").write_text(
        small.path.read_text(encoding="utf-8").replace('name = "NW"', 'name = "XX"'), encoding="utf-8"
    )
    topic.send_samples(200)
    with topic.consumer():
        eventually(lambda: topic.committed() == 209, "all is committed")
    topic.send_samples()
    still_known = [("NE01_TA", START_S + at, 1.0) for at in range(30)]
    topic.send([json.dumps({"tag": t, "timestamp": s, "value": v}).encode() for t, s, v in still_known])
    topic.sent += still_known
    with serving(wrong, topic.data, *topic.options) as client:
        eventually(lambda: "NW01_TA" in troubles(client), "it says why")
        assert (client.get("/readyz").status_code, topic.committed()) == (503, 209)
    with topic.consumer():
        topic.all_stored()


def test_bad_messages_are_set_aside_and_every_codec_is_read(topic, small):
    future = json.dumps({"tag": "NW01_TA", "timestamp": "2090-01-01T00:00:00Z", "value": 1}).encode()
    topic.send([b"\xff\xfe", b"{", b"", future, b"[" * 5000])
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        topic.send_samples(100, codec)
    with serving(small.path, topic.data, *topic.options) as client:
        topic.all_stored()
        eventually(
            lambda: 'cause="unreadable_message",source="kafka"} 5.0' in client.get("/metrics").text, "five are counted"
        )
        eventually(
            lambda: 'consumer_lag_messages{source="kafka"} 0.0' in client.get("/metrics").text, "the lag is zero"
        )
    assert topic.stored() == sorted(topic.sent)
    reasons = [
        json.loads(line)["reason"] for file in topic.data.glob("rejected/*") for line in file.read_text().splitlines()
    ]
    assert (len(reasons), sum("future" in reason for reason in reasons)) == (5, 1)


def test_a_silent_tls_server_is_given_up_and_the_password_is_kept(small, tmp_path):
    (ours, our_key), (theirs, their_key) = certificate(tmp_path, "client"), certificate(tmp_path, "localhost")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=ours)
    context.load_cert_chain(theirs, their_key)
    context.verify_mode = ssl.CERT_REQUIRED
    env = {
        "CA_FILE": theirs,
        "CERTIFICATE_FILE": ours,
        "KEY_FILE": our_key,
        "USERNAME": "plant",
        "PASSWORD": "hunter2-secret",
    }
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(120)
        options = ("--kafka", f"127.0.0.1:{listener.getsockname()[1]}", "--topic", "t")
        with serving(
            small.path, tmp_path / "data", *options, env={f"TROUGHWATCH_KAFKA_{k}": str(v) for k, v in env.items()}
        ) as client:
            eventually(lambda: "timed out" in client.get("/readyz").text, "it gives up on a silent broker")
            listener.accept()[0].close()
            for _ in ("our own check", "the consumer"):
                with context.wrap_socket(listener.accept()[0], server_side=True) as connection:
                    assert connection.getpeercert()["subject"] == ((("commonName", "client"),),)
            listener.close()
            answers = client.get("/readyz").text + client.get("/data").text
    assert "hunter2" not in answers + (tmp_path / "data.log").read_text()


def test_a_trial_on_another_folder_takes_nothing_from_the_plant(topic, small, tmp_path):
    topic.options = topic.options[:4]
    with topic.consumer(), serving(small.path, tmp_path / "trial", *topic.options) as trial:
        topic.logged("reading 3 of 3")
        eventually(lambda: trial.get("/readyz").is_success, "the trial reads")
        topic.send_samples(1000)
        topic.all_stored()
        eventually(lambda: len(stored(tmp_path / "trial")) == 1000, "the trial has all too")


def test_a_topic_of_avro_is_named_and_stays_in_kafka(topic, small):
    topic.send([b"\x00\x00\x00\x00\x07\x0eNW01_TA" + bytes([number, 200]) for number in range(30)])
    with serving(small.path, topic.data, *topic.options) as client:
        eventually(lambda: "Avro" in troubles(client), "the format is named")
        assert (client.get("/readyz").status_code, "JSON" in troubles(client), topic.committed()) == (503, True, 0)


@needs_apache_kafka
def test_messages_lost_to_retention_are_counted_and_alerted(topic, small):
    def keep_ms(milliseconds):
        with closing(KafkaAdminClient(bootstrap_servers=topic.broker.address)) as admin:
            admin.alter_configs([ConfigResource(ConfigResourceType.TOPIC, topic.name, {"retention.ms": milliseconds})])

    topic.send_samples(591)
    with topic.consumer():
        eventually(lambda: topic.committed() == 600, "all is committed")
    topic.send_samples(891)
    topic.options[-1] += "-expired"  # a group without offsets
    keep_ms("1")
    with closing(KafkaConsumer(bootstrap_servers=topic.broker.address)) as reader:
        partitions = [TopicPartition(topic.name, number) for number in range(3)]
        eventually(lambda: sum(reader.beginning_offsets(partitions).values()) == 1500, "retention takes them")
    keep_ms("-1")
    with (
        webhook() as hook,
        serving(small.path, topic.data, *topic.options, env={"TROUGHWATCH_ALERT_URLS": hook.url}) as client,
    ):
        eventually(lambda: troubles(client).count("Kafka deleted 300 messages") == 3, "the loss is known")
        eventually(lambda: any("retention" in message["title"] for message in hook.messages), "it is alerted")
        assert "Kafka deleted 300 messages" in client.get("/").text
        assert 'troughwatch_losses_total{kind="retention"} 3.0' in client.get("/metrics").text


@needs_apache_kafka
@pytest.mark.parametrize("mechanism", ["SCRAM-SHA-512", "PLAIN"])
def test_a_login_works_and_a_wrong_password_is_called_so(topic, mechanism):
    topic.options[1] = topic.broker.login_address
    env = {"TROUGHWATCH_KAFKA_USERNAME": USER, "TROUGHWATCH_KAFKA_MECHANISM": mechanism}
    env["TROUGHWATCH_ALLOW_PLAIN_PASSWORD"] = "true"
    topic.send_samples()
    with topic.consumer(env=env | {"TROUGHWATCH_KAFKA_PASSWORD": "hunter2-wrong"}):
        topic.logged(f"refused the login of {USER} by {mechanism}")
        topic.logged("next try is in 15 minutes")
    with topic.consumer(env=env | {"TROUGHWATCH_KAFKA_PASSWORD": PASSWORD}):
        topic.all_stored()
    assert "hunter2" not in Path(f"{topic.data}.first.log").read_text()


@needs_apache_kafka
def test_tls_needs_the_clients_certificate(topic):
    topic.options[1], (ours, key) = topic.broker.tls_address, topic.broker.client_keys
    env = {"TROUGHWATCH_KAFKA_CA_FILE": str(topic.broker.keys[0])}
    topic.send_samples()
    with topic.consumer(env=env):
        topic.logged("TLS")
    assert not topic.stored()
    with topic.consumer(
        env=env | {"TROUGHWATCH_KAFKA_CERTIFICATE_FILE": str(ours), "TROUGHWATCH_KAFKA_KEY_FILE": str(key)}
    ):
        topic.all_stored()


@needs_apache_kafka
def test_an_aborted_transaction_is_neither_stored_nor_a_loss(topic, small):
    with closing(KafkaProducer(bootstrap_servers=topic.broker.address, transactional_id=topic.name)) as producer:
        producer.init_transactions()
        for number, end in enumerate([producer.commit_transaction, producer.abort_transaction] * 2):
            producer.begin_transaction()
            sample = {"tag": "NW01_TA", "timestamp": START_S + number, "value": 100 + number}
            producer.send(topic.name, json.dumps(sample).encode(), partition=0).get(60)
            end()
    with serving(small.path, topic.data, *topic.options) as client:
        eventually(lambda: topic.committed() == 8, "four messages and four markers are passed")
        assert 'consumer_lag_messages{source="kafka"} 0.0' in client.get("/metrics").text
        assert "deleted" not in troubles(client)
    assert [value for *_, value in topic.stored()] == [100, 102]


def test_a_value_that_is_corrected_upward_stands(topic):
    def message(value):
        return json.dumps({"tag": "NW01_TA", "timestamp": START_S, "value": value}).encode()

    with topic.consumer():
        for values in ((150.5,), (151.5, 151.5), (152.5,)):  # further on in one partition, and later than in another
            topic.send(map(message, values))
            eventually(lambda last=values[-1]: [row[2] for row in topic.stored()] == [last], "the last word")
