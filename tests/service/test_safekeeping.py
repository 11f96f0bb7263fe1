"""Logins that end and are slowed; files that are private and on disk."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.support.processes import serving


def test_a_cookie_ends_with_its_logout_also_after_a_restart(small, tmp_path):
    env = {"TROUGHWATCH_WRITE_TOKEN": "write-secret"}
    with serving(small.path, tmp_path / "data", env=env) as client:
        client.post("/login", data={"token": "write-secret"})
        kept = {"Cookie": "; ".join(f"{name}={value}" for name, value in client.cookies.items())}
        assert client.get("/api/v1/nights", headers=kept).status_code == 200
        client.post("/logout")
        assert client.get("/api/v1/nights", headers=kept).status_code == 401
    with serving(small.path, tmp_path / "data", env=env) as client:
        assert client.get("/api/v1/nights", headers=kept).status_code == 401


def test_many_wrong_logins_at_once_are_not_all_looked_at(small, tmp_path):
    with (
        serving(small.path, tmp_path / "data", env={"TROUGHWATCH_WRITE_TOKEN": "write-secret"}) as client,
        ThreadPoolExecutor(16) as pool,
    ):
        statuses = set(pool.map(lambda _: client.post("/login", data={"token": "wrong"}).status_code, range(16)))
    assert statuses == {401, 429}


@pytest.mark.skipif(os.name != "posix", reason="file modes are POSIX's")
def test_no_other_user_can_read_the_data_or_a_backup(data, cli, tmp_path):
    (data / "troughwatch.sqlite").chmod(0o644)  # as an earlier release left it
    cli("backup", tmp_path / "out.zip", "--data", data)
    paths = (data / "troughwatch.sqlite", data / "samples", tmp_path / "out.zip")
    assert [path.stat().st_mode & stat.S_IRWXO for path in paths] == [0, 0, 0]


def test_a_backup_is_on_disk_before_it_is_reported(data, cli, tmp_path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    cli("backup", tmp_path / "out.zip", "--data", data)
    assert synced[-2:] == [Path(tmp_path, "out.zip").stat().st_ino, tmp_path.stat().st_ino]
