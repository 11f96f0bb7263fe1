"""A real PostgreSQL on loopback."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psycopg

from tests.support.processes import eventually, free_port, program

PASSWORD = "hunter2-secret"
QUERY = "SELECT tag, time, value, quality FROM history WHERE time >= :start AND time < :end"


class Postgres:
    def __init__(self, folder):
        self._data, self._port = folder / "data", free_port()
        self._user = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root
        self.url = f"postgresql://reader@127.0.0.1:{self._port}/postgres"
        (folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(folder, "nobody")
        options = ["-U", "reader", "-A", "scram-sha-256", f"--pwfile={folder}/password", "--no-sync", "-E", "UTF8"]
        subprocess.run(
            [program("initdb"), *options, self._data], check=True, capture_output=True, cwd="/", **self._user
        )

    def start(self):
        command = [program("postgres"), "-D", self._data, "-p", str(self._port), "-h", "127.0.0.1", "-k", ""]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd="/", **self._user)
        eventually(self._answers, "PostgreSQL starts")

    def _answers(self):
        try:
            return self.run("SELECT 1") or True
        except psycopg.OperationalError:
            return False

    def crash(self):
        """Every server process ends at once, and the next start must recover."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def connect(self):
        return psycopg.connect(self.url, password=PASSWORD, autocommit=True)

    def run(self, statement, *values):
        with self.connect() as connection:
            connection.execute(statement, values or None)

    def insert(self, rows):
        with self.connect() as connection, connection.cursor().copy("COPY history FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)


@contextmanager
def postgres():
    """With an empty table, `history`."""
    with TemporaryDirectory() as folder:
        (server := Postgres(Path(folder))).start()
        try:
            server.run(
                "CREATE TABLE history (tag text, time timestamptz, value float8, quality text); CREATE INDEX ON "
                "history (time)"
            )
            yield server
        finally:
            server.crash()
