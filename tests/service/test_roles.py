"""Who may do what, who did what, and what a maintenance system and a new machine get."""

import io
import re
import shutil

import openpyxl
import pandas as pd
import pytest
from fastapi.routing import iter_route_contexts
from starlette.datastructures import Headers

from service.plant.loading import load_plant
from service.running.installation import Installation
from service.web.access import Access, Proxy, Right
from tests.support.sites import GO, client_of, plant_with

# The role that each route must need. A new route fails the test until it is listed here.
_ROUTES = {
    Right.NONE: {
        "GET": "/healthz /readyz /login /preferences /static/style.css /static/dark.css /static/forms.js",
        "POST": "/login /login/first /logout",
    },
    Right.READER: {
        "GET": """
            / /loops/{name:path} /quadrants /data /imports /history /report /planner
            /planner/work/{id} /planner/outage
            /planner/sheet /planner/inspections /planner/inspections/{id} /planner/alerts /surveys /surveys/{id}
            /exports/ranking.{format} /exports/work.{format} /exports/outage.{format} /exports/history.{format}
            /lab /lab/{model} /manual /manual/{path:path} /static/{path:path} /metrics
            /docs /docs/oauth2-redirect /openapi.json /static-offline-docs/{path:path}
            /api/v1/ranking /api/v1/state /api/v1/hydrogen /api/v1/left-out /api/v1/flags /api/v1/nights
            /api/v1/nights/{date} /api/v1/loops/{loop:path} /api/v1/sensors /api/v1/alerts /api/v1/inspections
            /api/v1/imports
            /api/v1/troubles /api/v1/history /api/v1/work /api/v1/work/plan /api/v1/work/{id} /api/v1/surveys
            /api/v1/surveys/{id} /api/v1/surveys/{id}/left-out
            /days /exports/valves.{format} /exports/sensor-corrections.{format} /api/v1/days /api/v1/days/{date}
            /api/v1/collectors /api/v1/washing /api/v1/valves /api/v1/sensor-corrections
            /days/washing /days/valves /exports/washing.{format} /exports/account.{format} /api/v1/account
            /api/v1/events /self-test /api/v1/self-test""",
        "POST": """
            /lab/{model} /api/v1/lab/receiver /api/v1/lab/overprediction /api/v1/lab/emittance
            /api/v1/lab/tau-alpha""",  # they store nothing
    },
    Right.PLANNER: {
        "POST": """
            /planner/work/{id} /planner/inspections /planner/inspections/{id} /planner/inspections/{id}/withdraw
            /planner/alerts /planner/alerts/{id} /surveys /surveys/{id}/withdraw
            /api/v1/alerts/acknowledge /api/v1/alerts/{id}/acknowledge /api/v1/inspections /api/v1/surveys""",
        "PATCH": "/api/v1/inspections/{id} /api/v1/work/{id}",
        "DELETE": "/api/v1/inspections/{id} /api/v1/surveys/{id}",
    },
    Right.ADMINISTRATOR: {
        "GET": "/setup /setup/progress",
        "POST": """
            /setup /setup/files /setup/recognise /setup/remove /setup/discard /imports/{id}/take-back /self-test
            /api/v1/self-test""",
        "DELETE": "/api/v1/imports/{id}",
    },
}
STATED = {
    (method, path): right
    for right, methods in _ROUTES.items()
    for method, paths in methods.items()
    for path in paths.split()
}

RECORD = {"loop": "NE02", "finding": "nothing_found", "span": "B-C"}
GROUPS = Proxy.of(
    "X-Forwarded-Groups",
    None,
    {Right.READER: "READER", Right.PLANNER: "planner", Right.ADMINISTRATOR: "administrator, it"},
)


@pytest.fixture
def site(small, data):
    return Installation(small.plant, data)


def test_every_route_has_a_stated_role_and_holds_to_it(site):
    with client_of(site, Access(proxy=GROUPS)) as client:
        routes = {
            (method, route.path if route.methods else f"{route.path}/{{path:path}}")
            for route in iter_route_contexts(client.app.routes)
            for method in (route.methods or {"GET"}) - {"HEAD"}
        }
        assert routes == {route for route in STATED if not re.fullmatch(r"/static/\w+\.\w+", route[1])}
        for (method, path), needed in STATED.items():
            asked = re.sub("{.*?}", "999", path)
            for right in Right:
                answer = client.request(
                    method, asked, headers={"X-Forwarded-Groups": f"x,{right.name}"}, follow_redirects=False
                )
                assert (answer.status_code == 403) == (right < needed), (method, path, right)


def test_a_token_has_its_role_and_name_and_is_revoked_alone(cli, site, data):
    tokens = {
        name: cli("token", "add", name, "--role", role, "--data", data).out.strip()
        for name, role in (("shift A", "planner"), ("grafana", "reader"))
    }
    planner, reader = ({"Authorization": f"Bearer {token}"} for token in tokens.values())
    assert "has a token already" in cli("token", "add", "grafana", "--role", "reader", "--data", data, status=2).err
    with client_of(site) as client:
        assert client.get("/api/v1/ranking").status_code == 401
        assert client.post("/api/v1/inspections", json=RECORD, headers=planner).json()["recorded_by"] == "shift A"
        assert client.post("/api/v1/inspections", json=RECORD, headers=reader).status_code == 403
        assert client.get("/setup", headers=planner).status_code == 403
        client.post("/login", data={"token": tokens["shift A"], "login_name": "someone else"})
        assert client.post("/api/v1/inspections", json=RECORD).json()["recorded_by"] == "shift A"
        cli("token", "revoke", "shift A", "--data", data)
        assert [client.get("/api/v1/flags", headers=one).status_code for one in ({}, planner, reader)] == [
            401,
            401,
            200,
        ]
    assert "revoked" in cli("token", "list", "--data", data).out
    assert tokens["grafana"].encode() not in site.folder.database.path.read_bytes()


def test_behind_a_proxy_alone_everyone_reads_and_writing_needs_a_token(site):
    token = site.folder.tokens.add("shift A", "planner", "us")
    with client_of(site, Access(proxy=Proxy())) as client:
        assert [client.get(path).status_code for path in ("/data", "/metrics", "/setup")] == [200, 200, 403]
        assert client.post("/api/v1/inspections", json=RECORD).status_code == 403
        assert 'name="token"' in client.get("/setup", headers={"Accept": "text/html"}).text
        client.post("/login", data={"token": token})
        assert client.post("/api/v1/inspections", json=RECORD).status_code == 201


def test_the_start_behind_a_proxy_says_how_to_give_a_role(cli, small, tmp_path, monkeypatch):
    monkeypatch.setattr("service.web.app.serve", lambda *_: None)
    command = ("serve", "--data", tmp_path, "--port", 0, "--behind-proxy")
    assert "may only read" in cli(*command).err
    assert "may only read" not in cli(*command, "--planners", "crew").err
    assert "needs --user-header" in cli(*command, "--planners", "user:ana", status=2).err


ADMINS = "CN=TW Admins,OU=Groups,DC=plant,DC=local"


@pytest.mark.parametrize(
    ("headers", "right"),
    [
        ([("Remote-Groups", f"CN=Staff,OU=Groups,DC=plant,DC=local,{ADMINS},others")], Right.ADMINISTRATOR),
        ([("Remote-Groups", "cn=tw admins, ou=groups, dc=plant, dc=local")], Right.ADMINISTRATOR),
        ([("Remote-Groups", "CN=Staff,OU=Groups,DC=plant,DC=local")], Right.READER),
        ([("Remote-Groups", "CN=TW Admins,OU=Guests,DC=plant,DC=local")], Right.READER),
        ([("Remote-Groups", f"CN=Inner,{ADMINS}")], Right.READER),
        ([("Remote-Groups", "x|Operación")], Right.PLANNER),
        ([("Remote-User", "José")], Right.PLANNER),
        ([("Remote-Groups", "user:José"), ("X-Forwarded-User", "José"), ("X-Forwarded-Groups", ADMINS)], Right.READER),
        ([("Remote-User", "José"), ("Remote-User", "guest")], Right.READER),
    ],
)
def test_a_role_needs_a_whole_name_in_the_stated_header(headers, right):
    proxy = Proxy.of(
        "Remote-Groups", "Remote-User", {Right.ADMINISTRATOR: ADMINS, Right.PLANNER: "Operación, user:josé"}
    )
    assert proxy.right_of(Headers(raw=[(name.lower().encode(), value.encode()) for name, value in headers])) == right


def test_a_clients_own_header_gives_no_name():
    headers = Headers({"X-Forwarded-User": "forged", "Remote-User": "true"})
    assert Proxy.of("Remote-Groups", None, {}).user(headers) == "true"


@pytest.mark.parametrize("header", ["X-Forwarded-For", "Forwarded", "X-Real-IP", "Via"])
def test_without_any_login_a_forwarded_request_is_refused(site, header):
    with client_of(site) as client:
        assert "Everyone who can open these pages" in client.get("/data").text
        assert "no login is set up" in client.get("/data", headers={header: "192.0.2.1"}).json()["detail"]


def test_a_restore_revives_no_token_unless_asked_to(cli, small, data, tmp_path):
    token = cli("token", "add", "left since", "--role", "administrator", "--data", data).out.strip()
    cli("backup", tmp_path / "b.zip", "--data", data)
    for options, status in (((), 401), (("--keep-tokens",), 200)):
        printed = cli("restore", tmp_path / "b.zip", "--data", tmp_path / str(status), *options).out
        assert ("left since" in printed) == (status == 401)
        with client_of(Installation(small.plant, tmp_path / str(status))) as client:
            assert client.get("/setup", headers={"Authorization": f"Bearer {token}"}).status_code == status


def test_no_kafka_password_goes_out_in_clear(cli, small, tmp_path, monkeypatch):
    for name, value in (("USERNAME", "us"), ("PASSWORD", "hunter2"), ("MECHANISM", "PLAIN")):
        monkeypatch.setenv(f"TROUGHWATCH_KAFKA_{name}", value)
    command = ("ingest", "--plant", small.path, "--data", tmp_path, "--kafka", "127.0.0.1:1", "--topic", "t")
    assert "would go out unencrypted" in cli(*command, status=2).err


def test_an_upload_after_the_login_has_ended_leads_back_to_its_page(site):
    with client_of(site, Access(write_token="write-secret")) as client:
        page = client.post("/setup/files", files={"file": ("a.csv", "x")}, headers={"Accept": "text/html"}).text
    assert ('name="next" value="/setup"' in page, "choose it again" in page) == (True, True)


def test_the_history_has_every_change_with_its_author(small, site, data, tmp_path):
    with client_of(site, Access(proxy=GROUPS)) as client:
        client.headers.update({"X-Forwarded-User": "planner", "X-Forwarded-Groups": "planner"})
        client.delete(f"/api/v1/inspections/{client.post('/api/v1/inspections', json=RECORD).json()['id']}")
        client.patch("/api/v1/work/1", json={"work_order": "=WO\uffff7"})
    with client_of(Installation(plant_with(small, tmp_path), data)) as client:
        history = client.get("/api/v1/history").json()["history"]
        assert [(one["kind"], one["action"]) for one in history[:4]] == [
            ("plant_file", "changed"), ("work_item", "changed"), ("record", "withdrawn"), ("record", "added"),
        ]  # fmt: skip
        assert ("+settle_s = 0" in history[0]["detail"], history[1]["made_by"]) == (True, "planner")
        assert client.get("/api/v1/history?kind=import").json()["total"] == 1
        assert "WO" in client.get("/history").text
        assert len(pd.read_excel(io.BytesIO(client.get("/exports/history.xlsx").content), engine="openpyxl")) == len(
            history
        )


def test_work_is_filtered_and_an_unknown_parameter_is_named(site):
    with client_of(site) as client:
        changed = client.patch("/api/v1/work/1", json={"work_order": "WO-7"}).json()
        for query in ({"work_order": "WO-7"}, {"changed_since": changed["changed_at"]}):
            assert [one["id"] for one in client.get("/api/v1/work", params=query).json()["work"]] == [1]
        answer = client.get("/api/v1/work?order=WO-7&limit=5")
        assert answer.status_code == 422
        assert re.match("This route does not know the parameter order. It knows: .*work_order", answer.json()["detail"])
        (sensor,) = (one for one in client.get("/api/v1/work?of=others").json()["work"] if one["subject"] == "NW01_TC")
        client.post("/api/v1/inspections", json={"loop": "NW01", "finding": "sensor_replaced", "tag": "NW01_TC"})
        assert (sensor["state"], client.get(f"/api/v1/work/{sensor['id']}").json()["state"]) == ("open", "scheduled")
        assert "NW01_TC" in client.get(f"/planner/work/{sensor['id']}").text


def test_a_kks_code_is_unchanged_in_xlsx_and_json_and_stays_text_in_csv(small, data, tmp_path):
    plant = plant_with(small, tmp_path, ("[service]", '[locations]\nloop = "=10WAA{number}"\n[service]'))
    (site := Installation(plant, data)).job.run(GO)
    with client_of(site) as client:
        assert "=10WAA02" in [item["functional_location"] for item in client.get("/api/v1/work").json()["work"]]
        for path in ("/api/v1/work?format=xlsx", "/exports/work.xlsx"):
            sheet = openpyxl.load_workbook(io.BytesIO(client.get(path).content)).active
            assert {cell.data_type for row in sheet for cell in row if cell.value == "=10WAA02"} == {"s"}
        assert ",'=10WAA02," in client.get("/exports/work.csv").text


def test_a_backup_alone_gives_the_same_pages_with_their_functional_locations(cli, small, data, tmp_path):
    (own := tmp_path / "etc").mkdir()
    (own / "sap.csv").write_text("Loop;Collector;Functional location\nNE02;2;SF-ODD\n")
    locations = (
        '[locations]\nloop = "SF-{subfield}-{number}"\ncollector = "SF-{loop}-C{collector}"\ntable = "sap.csv"\n'
    )
    (own / "plant.toml").write_text(small.path.read_text(encoding="utf-8") + locations, encoding="utf-8")

    def pages(plant, folder):
        (site := Installation(load_plant(plant), folder)).job.run(GO)
        with client_of(site) as client:
            return [client.get(path).text for path in ("/api/v1/work", "/api/v1/ranking", "/exports/work.csv")]

    before = pages(own / "plant.toml", data)
    assert all("SF-NE-02" in page and "SF-ODD" in page and "SF-NE02-C3" in page for page in before[::2])
    cli("backup", "--data", data, tmp_path / "b.zip")
    shutil.rmtree(own)
    cli("restore", tmp_path / "b.zip", "--data", tmp_path / "new")
    assert pages(tmp_path / "new/plant.toml", tmp_path / "new") == before
