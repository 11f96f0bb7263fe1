"""The set-up's routes. tests/service/test_browser.py has its way through a browser."""

import html
import re
from functools import partial
from threading import Event

import pytest
from fastapi.testclient import TestClient

from service.plant.loading import load_plant
from service.running.installation import Host, Installation
from service.storage.folder import DataFolder
from service.web.access import Access, Proxy, Right
from service.web.app import create_app
from tests.support.processes import eventually, stored


def client_for(data, access):
    host = Host(DataFolder(data), data / "plant.toml", partial(Installation, data=data), None)
    return TestClient(create_app(host, access), base_url="http://127.0.0.1")


@pytest.fixture
def client(tmp_path):
    with client_for(tmp_path / "data", Access()) as client:
        yield client


def settled(client):
    eventually(lambda: not client.app.state.setup.is_busy, "the task ends")
    return html.unescape(client.get("/setup").text)


def upload(client, name, content):
    answer = client.post("/setup/files", files={"file": (name, content)})
    return html.unescape(answer.text) if answer.status_code == 422 else settled(client)


def test_it_writes_what_init_writes_and_then_only_what_was_changed(client, small, cli, tmp_path):
    assert (client.get("/").url.path, client.get("/api/v1/ranking").status_code) == ("/setup", 503)
    assert "Loops: 16. Temperature sensors: 80. Flow meters: 4." in upload(
        client, "../a.parquet", small.files[0].read_bytes()
    )
    client.post("/setup", data={"apply": "1"})
    settled(client)
    cli("init", small.files[0], "--out", tmp_path / "init.toml")
    drafted, path = (tmp_path / "init.toml").read_text(encoding="utf-8"), tmp_path / "data/plant.toml"
    assert path.read_text(encoding="utf-8") == drafted
    assert stored(tmp_path / "data")

    prices = {"prices.electricity_per_mwh": "99,5", "prices.receiver": "900", "prices.loop_drain": "4000"}
    client.post("/setup", data={"apply": "1", "name": 'A "b"', "subfields.1.loops_per_row": "2", **prices})
    settled(client)
    plant = client.app.state.host.site.plant
    assert (plant.name, plant.operation.prices.electricity_per_mwh, plant.file.subfields[1].loops_per_row) == (
        'A "b"',
        99.5,
        2,
    )
    assert load_plant(path).file == plant.file
    assert set(drafted.splitlines()) - set(path.read_text(encoding="utf-8").splitlines()) == {'name = "My plant"'}
    assert [file.read_text(encoding="utf-8") for file in tmp_path.glob("data/setup/plant-until-*")] == [drafted]


@pytest.mark.parametrize(
    ("key", "typed", "said"),
    [
        ("latitude", "north", "is no number"),
        ("latitude", "99", "Latitude (°, north is positive) is"),
        ("loop.sensors_m", "A = 1; A = 2", "each sensor once"),
        ("text", "name = ", "not well-formed"),
        ("text", 'instruments = "other.csv"', "cannot be changed here"),
    ],
)
def test_a_bad_form_comes_back_as_it_was_typed(client, small, tmp_path, key, typed, said):
    (tmp_path / "data/plant.toml").write_bytes(small.path.read_bytes())
    answer = client.post("/setup", data={"apply": "1", "timezone": "Africa/Casablanca", key: typed})
    page = html.unescape(answer.text)
    assert answer.status_code == 422
    assert said in re.search('role="alert">(.*)', page)[1]
    assert typed in page
    assert 'value="Africa/Casablanca"' in page
    assert (tmp_path / "data/plant.toml").read_bytes() == small.path.read_bytes()


@pytest.mark.parametrize(
    ("name", "content"),
    [("empty.csv", b""), ("a.parquet", b"PAR1 and no more"), ("other.csv", b"timestamp,X\n2025-09-01T00:00:00Z,1\n")],
)
def test_a_bad_file_is_named_and_changes_nothing(client, small, tmp_path, name, content):
    (tmp_path / "data/plant.toml").write_bytes(small.path.read_bytes())
    upload(client, "good.parquet", small.files[0].read_bytes())
    if 'role="alert"' not in (page := upload(client, name, content)):
        client.post("/setup/remove", data={"name": "good.parquet"})
        client.post("/setup", data={"apply": "1", "name": "New"})
        page = settled(client)
        assert 'value="New"' in page
    assert name in re.search('role="alert">(.*)', page)[1]
    assert str(tmp_path) not in page
    assert (stored(tmp_path / "data"), (tmp_path / "data/plant.toml").read_bytes()) == ([], small.path.read_bytes())


def test_it_needs_the_write_token_and_states_its_limit(tmp_path):
    with client_for(tmp_path / "data", Access("read-secret", "write-secret")) as client:
        read, write = ({"Authorization": f"Bearer {kind}-secret"} for kind in ("read", "write"))
        assert [client.get("/setup", headers=one).status_code for one in ({}, read, write)] == [401, 403, 200]
        assert client.post("/setup/files", headers=read, files={"file": ("a.csv", b"")}).status_code == 403
        assert "2 GB" in client.get("/setup", headers=write).text
        assert client.post("/setup/files", headers=write | {"Content-Length": str(3 << 30)}).status_code == 413


def test_another_plants_file_is_refused_by_itself_and_a_corrected_zone_leads_to_one_time_base(client, small, tmp_path):
    (tmp_path / "data/plant.toml").write_bytes(small.path.read_bytes())
    own = "timestamp,NW01_TA\n2025-09-01 01:00:00,150.5\n2025-09-01 01:01:00,150.6\n"
    other = f"timestamp,AMBIENT,{','.join(f'X{n}' for n in range(50))}\n2025-09-01 01:00:00{',9.5' * 51}\n"

    def saved(files, **typed):
        for name, text in files.items():
            upload(client, name, text.encode())
        client.post("/setup", data={"apply": "1", **typed})
        return settled(client)

    saved({"own.csv": own}, timezone="UTC")
    assert "other.csv: it has no loop temperature" in saved({"other.csv": other})
    assert (client.app.state.setup.uploads.exports, len(before := stored(tmp_path / "data"))) == ([], 2)
    saved({}, timezone="Europe/Madrid")
    client.app.state.host.site.job.run(Event())
    assert stored(tmp_path / "data") == [(tag, time - 7200, value) for tag, time, value in before]


def test_an_instrument_list_that_comes_later_is_kept_until_it_is_used(client, small, tmp_path):
    (path := tmp_path / "data/plant.toml").write_bytes(small.path.read_bytes())
    client.post("/setup", data={"apply": "1"})
    settled(client)
    rows = [f"NW0{loop}_T{name},NW,NW0{loop},{name},{at}" for loop in (1, 2) for at, name in ((70, "A"), (230, "B"))]
    upload(client, "list.csv", "\n".join(["tag,subfield,loop,sensor,position_m", *rows]).encode())
    client.post("/setup", data={"apply": "1"})
    assert "The instrument list was not used" in settled(client)
    client.post("/setup/recognise")
    settled(client)
    client.post("/setup", data={"apply": "1"})
    settled(client)
    plant = load_plant(path)
    assert [one.position_m for one in plant.field.by_name["NW02"].sensors][:2] == [70, 230]
    assert (plant.field.loops[2:], client.app.state.setup.uploads.lists) == (small.plant.field.loops[2:], [])
    assert plant.file.model_copy(update={"loops": {}}) == small.plant.file


def test_the_draft_of_a_wrong_first_file_goes_with_it(client, small):
    assert "Loops: 16." in upload(client, "wrong.parquet", small.files[0].read_bytes())
    client.post("/setup/remove", data={"name": "wrong.parquet"})
    assert ("Loops: 16." in settled(client), "NW_FLOW" in settled(client)) == (False, False)


def test_the_form_clears_the_marks_of_what_it_has_replaced(client, small, tmp_path):
    upload(client, "a.parquet", small.files[0].read_bytes())
    for typed, left in (({}, ["site", "lengths"]), ({"latitude": "38.5"}, ["lengths"]), ({"confirmed": "on"}, [])):
        client.post("/setup", data={"apply": "1", **typed})
        assert ("still examples" in settled(client)) == bool(left)
        assert load_plant(tmp_path / "data/plant.toml").file.examples == left


def test_one_administrators_check_does_not_go_live_with_anothers_save(small, tmp_path):
    (tmp_path / "data").mkdir()
    (path := tmp_path / "data/plant.toml").write_bytes(small.path.read_bytes())
    proxy = Proxy.of("X-Forwarded-Groups", "X-Forwarded-User", {Right.ADMINISTRATOR: "it"})
    with client_for(tmp_path / "data", Access(proxy=proxy)) as client:
        first, second = ({"X-Forwarded-Groups": "it", "X-Forwarded-User": name} for name in ("shift-a", "shift-b"))
        client.post("/setup", data={"name": "Only checked"}, headers=first)
        client.post("/setup", data={"apply": "1", "latitude": "37.5"}, headers=second)
        eventually(lambda: not client.app.state.setup.is_busy, "the task ends")
        assert (load_plant(path).name, load_plant(path).file.latitude) == (small.plant.name, 37.5)
        assert ["Only checked" in client.get("/setup", headers=one).text for one in (first, second)] == [True, False]
        history = html.unescape(client.get("/history", headers=first).text)
        assert ("shift-b" in history, "shift-a" in history.partition("<main")[2], '{"' in history) == (
            True,
            False,
            False,
        )
