"""Apache Kafka where it is installed, and else a small server that speaks its protocol."""

import shutil
import subprocess
from importlib.resources import files

from tests.support.certificates import certificate
from tests.support.processes import SERVERS, eventually, free_port, wait_for_port

HAS_APACHE_KAFKA = (SERVERS / "kafka").is_dir() and bool(shutil.which("java"))
USER, PASSWORD = "plant", "hunter2-secret"


class StandIn:
    """noida-db. It has no login, TLS, transactions or retention, and never drops a killed member."""

    name = "noida-db"

    def __init__(self, folder):
        self._folder, self._port = folder, free_port()
        self.address = f"127.0.0.1:{self._port}"

    def start(self):
        options = ["--only", "kafka", "--host", "127.0.0.1", "--kafka-port", self._port, "--data-dir", self._folder]
        command = list(map(str, [files("noida_db") / "noida-db", "start", *options]))
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_for_port(self._port)
        return self

    def stop(self):
        self._process.terminate()
        self._process.wait()


class ApacheKafka:
    """One node, which listens in the open, for a login by SCRAM or PLAIN, and for TLS with a client's certificate."""

    name = "Apache Kafka"

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._settings, self._log = folder / "server.properties", folder / "broker.log"
        self.address, self.login_address, self.tls_address, control = (f"127.0.0.1:{free_port()}" for _ in range(4))
        self.client_keys, self.keys = certificate(folder, "client"), certificate(folder, "localhost")
        (folder / "keys.pem").write_text(self.keys[1].read_text() + self.keys[0].read_text())
        module = "org.apache.kafka.common.security"
        self._settings.write_text(f"""
            process.roles=broker,controller
            node.id=1
            log.dirs={folder / "log"}
            controller.quorum.bootstrap.servers={control}
            controller.listener.names=CONTROL
            inter.broker.listener.name=OPEN
            listeners=OPEN://{self.address},LOGIN://{self.login_address},TLS://{self.tls_address},CONTROL://{control}
            listener.security.protocol.map=OPEN:PLAINTEXT,LOGIN:SASL_PLAINTEXT,TLS:SSL,CONTROL:PLAINTEXT
            sasl.enabled.mechanisms=SCRAM-SHA-512,PLAIN
            listener.name.login.scram-sha-512.sasl.jaas.config={module}.scram.ScramLoginModule required;
            listener.name.login.plain.sasl.jaas.config={module}.plain.PlainLoginModule required \\
                user_{USER}="{PASSWORD}";
            ssl.client.auth=required
            ssl.keystore.type=PEM
            ssl.keystore.location={folder / "keys.pem"}
            ssl.truststore.type=PEM
            ssl.truststore.location={self.client_keys[0]}
            offsets.topic.num.partitions=1
            offsets.topic.replication.factor=1
            transaction.state.log.num.partitions=1
            transaction.state.log.replication.factor=1
            transaction.state.log.min.isr=1
            group.initial.rebalance.delay.ms=0
            log.initial.task.delay.ms=100
            log.retention.check.interval.ms=500
            """)
        user = f"SCRAM-SHA-512=[name={USER},password={PASSWORD}]"
        options = ["--standalone", "-t", "dHJvdWdod2F0Y2gtdGVzdA", "-c", self._settings, "--add-scram", user]
        assert self._java("kafka.tools.StorageTool", "format", *options).wait() == 0, self._log.read_text()

    def _java(self, *arguments):
        command = ["java", "-Xmx768m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-cp", f"{SERVERS}/kafka/*"]
        with self._log.open("wb") as log:
            return subprocess.Popen([*command, *map(str, arguments)], stdout=log, stderr=log)

    def start(self):
        self._process = self._java("kafka.Kafka", self._settings)
        eventually(lambda: self._process.poll() or "Kafka Server started" in self._log.read_text(), "Kafka starts", 180)
        assert self._process.poll() is None, self._log.read_text()[-3000:]
        return self

    stop = StandIn.stop


Broker = ApacheKafka if HAS_APACHE_KAFKA else StandIn
