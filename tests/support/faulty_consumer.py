"""`troughwatch` with one mishap built in: python -m tests.support.faulty_consumer MISHAP ARGUMENTS..."""

import os
import signal
import sys
from pathlib import Path

from kafka import KafkaConsumer
from kafka.cluster import ClusterMetadata

from ingest.store import writer
from service.cli.main import main


def die(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)


def write_to_full_disk(path, samples, write=writer.write_part):
    if Path(os.environ["DISK_IS_FULL"]).exists():
        Path("/dev/full").write_bytes(b"PAR1")
    write(path, samples)


def all_but_one_leader(cluster, partition, leader=ClusterMetadata.leader_for_partition):
    offline = partition.partition == 2 and Path(os.environ["LEADER_IS_GONE"]).exists()
    return -1 if offline else leader(cluster, partition)


if __name__ == "__main__":
    owner, name, stand_in = {
        "killed before the write": (writer, "write_part", die),
        "killed before the commit": (KafkaConsumer, "commit", die),
        "disk full": (writer, "write_part", write_to_full_disk),
        "no leader": (ClusterMetadata, "leader_for_partition", all_but_one_leader),
    }[sys.argv.pop(1)]
    setattr(owner, name, stand_in)
    main()
