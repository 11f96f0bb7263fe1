"""What Windows does otherwise, played on any system. `tests.validation.windows` runs the real build under Wine."""

import io
import mimetypes
import signal
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pytest
import requests

from ingest import privacy
from ingest.errors import IngestError
from ingest.files.table import as_text
from ingest.samples import Series
from ingest.store import disk
from ingest.store.store import SampleStore
from ingest.stream.historian import pi
from scripts.bundle import write_installer
from service.running.installation import Installation, stop_on_sigterm
from service.setup.steps import _Uploads
from tests.support.sites import client_of

TIME_NS = 1_756_684_800 * 10**9


def test_a_stamp_with_a_zone_needs_no_table_of_zones():
    stamps = pa.array([TIME_NS // 10**9, None]).cast(pa.timestamp("s", "Nowhere/Unknown"))
    assert as_text(stamps).to_pylist() == ["2025-09-01 00:00:00Z", ""]


def test_an_open_part_holds_up_no_write_and_no_read_and_goes_when_it_is_closed(tmp_path, monkeypatch):
    def write(value):
        with store.writing() as writer:
            writer.add_live({"T": Series(np.array([TIME_NS]), np.array([value]), np.zeros(1, np.uint8))}, "test")

    def unlink(path, missing_ok=False, usual=Path.unlink):
        if path in held_open:
            raise PermissionError(13, "The file is being used by another process")
        usual(path, missing_ok)

    store = SampleStore(tmp_path)
    write(3.0)
    held_open = list(tmp_path.glob("day=*/*.parquet"))
    monkeypatch.setattr(disk, "ON_WINDOWS", True)
    monkeypatch.setattr(Path, "unlink", unlink)
    for value in (4.0, 5.0):
        write(value)
        for read in (store.read, store.peek, SampleStore(tmp_path).read):
            assert read(TIME_NS, TIME_NS + 1, ["T"])["T"].value.tolist() == [value]
    assert held_open.pop().exists()
    store.read(TIME_NS, TIME_NS + 1)
    assert (len(list(tmp_path.glob("day=*/*.parquet"))), (tmp_path / disk.REMOVED).exists()) == (1, False)


@pytest.mark.parametrize(("given", "kept"), [("what?.csv", "what_.csv"), ("NUL.csv", "_NUL.csv"), ("a:b. ", "a_b")])
def test_an_upload_gets_a_name_that_windows_takes(tmp_path, given, kept):
    _Uploads(tmp_path).add(given, io.BytesIO(b"timestamp,NW01_TA\n2025-09-01T00:00:00Z,150.5\n"))
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == [kept]


def test_a_script_is_served_as_one_whatever_the_registry_says(small, tmp_path):
    mimetypes.add_type("text/plain", ".js")
    with client_of(Installation(small.plant, tmp_path)) as client:
        assert client.get("/static/forms.js").headers["content-type"].startswith("text/javascript")


def test_ctrl_break_stops_the_service_like_ctrl_c(monkeypatch):
    handlers = {}
    monkeypatch.setattr(signal, "SIGBREAK", 21, raising=False)
    monkeypatch.setattr(signal, "signal", handlers.__setitem__)
    stop_on_sigterm()
    assert handlers[21] is signal.default_int_handler


@pytest.mark.parametrize("status", [0, 5])
def test_the_data_the_keys_and_a_backup_lose_the_rights_that_they_would_inherit(
    cli, small, tmp_path, monkeypatch, status
):
    def icacls(command, **_):
        restricted.append(command[1].name)
        assert (command[2], command[1].is_dir() or command[1].stat().st_size == 0) == ("/inheritance:r", True)
        return SimpleNamespace(returncode=status)

    restricted = []
    monkeypatch.setenv("SYSTEMROOT", "C:/Windows")
    monkeypatch.setattr(privacy, "ON_WINDOWS", True)
    monkeypatch.setattr(privacy, "subprocess", SimpleNamespace(run=icacls))
    if status:
        assert "NTFS" in cli("certificate", tmp_path, status=2).err
        assert list(tmp_path.iterdir()) == []
        return
    cli("certificate", tmp_path)
    cli("import", small.files[0], "--plant", small.path, "--data", tmp_path / "data")
    cli("backup", tmp_path / "backup.zip", "--data", tmp_path / "data")
    cli("restore", tmp_path / "backup.zip", "--data", tmp_path / "restored")
    assert restricted == ["troughwatch-key.pem", "data", "archive", "restored"]


def test_missing_libraries_of_kerberos_are_named(small, tmp_path, monkeypatch):
    (tmp_path / "gssapi.py").write_text("raise OSError('Could not find KfW installation')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "gssapi", raising=False)
    historian = pi.PiHistorian("https://127.0.0.1:1/piwebapi", kerberos=True)
    with pytest.raises(IngestError, match=r"Kerberos.*KfW"), historian.session(small.plant.wanted()):
        pass


def test_pi_gets_the_login_of_the_windows_account(small, monkeypatch):
    def login(request):
        raise requests.ConnectionError(asked.append(request.url))

    asked = []
    library = SimpleNamespace(OPTIONAL=2, HTTPKerberosAuth=lambda mutual_authentication: login)
    monkeypatch.setitem(sys.modules, "requests_kerberos", library)
    monkeypatch.setattr(pi, "ON_WINDOWS", True)
    historian = pi.PiHistorian("https://127.0.0.1:1/piwebapi", kerberos=True)
    with historian.session(small.plant.wanted()) as session, pytest.raises(IngestError):
        next(session.fetch(0, 1, None))
    assert asked == ["https://127.0.0.1:1/piwebapi/dataservers"]


def test_the_windows_bundle_has_an_installer_and_a_service(tmp_path):
    name = write_installer(tmp_path, {"python": "Python 3.12", "system": "Windows AMD64"}, for_windows=True)
    assert b'--no-index --find-links "%~dp0wheels" troughwatch\r\n' in (tmp_path / name).read_bytes()
    assert ElementTree.parse(tmp_path / "troughwatch-service.xml").findtext("arguments") == "serve"
