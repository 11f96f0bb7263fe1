"""In real Chromium."""

import itertools
import re
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from service.web.pages.lab import MODELS
from tests.support.processes import SERVERS, eventually, program, serving

pytestmark = pytest.mark.slow
PAGES = [
    *("/", "/?map=flow", "/loops/NE10", "/loops/SW02", "/planner", "/planner/sheet", "/planner/work/1"),
    *("/planner/outage?loops=3", "/planner/alerts", "/planner/inspections", "/planner/inspections/1", "/surveys"),
    "/surveys/1",
    *(
        "/quadrants",
        "/data",
        "/days",
        "/history",
        "/report",
        "/days/washing",
        "/days/valves",
        "/loops/NW09",
        "/imports",
        "/self-test",
        "/setup",
        "/login",
        "/lab/receiver",
        "/lab/tau-alpha",
    ),
    *("/manual/method.html", "/manual/reference/commands.html"),
]
AXE = SERVERS / "node_modules/axe-core/axe.min.js"
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=60_000)  # only so that a broken test ends


@contextmanager
def browsing(origin, width=1300):
    """Fails on any console error, and on any request that leaves `origin`."""
    executable, problems = program("chromium"), []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable, args=QUIET).new_page(
            base_url=origin, viewport={"width": width, "height": 800}
        )
        page.on(
            "console",
            lambda said: said.type == "error" and not re.search(" (401|409|422) ", said.text) and problems.append(said),
        )
        page.on("pageerror", problems.append)
        page.on("dialog", problems.append)
        page.on(
            "request",
            lambda request: request.url.startswith((origin, "data:", "blob:")) or problems.append(request.url),
        )
        yield page
    assert problems == []


def test_from_the_morning_page_to_a_recorded_replacement(small, data):
    with (
        serving(small.path, data, env={"TROUGHWATCH_WRITE_TOKEN": "write-secret"}) as client,
        browsing(str(client.base_url)) as page,
    ):
        page.goto("/")
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.type("write-secret \n")
        expect(page.get_by_role("heading", name="The night was usable")).to_be_visible()
        page.locator(".map").get_by_role("link", name="SE03: Vacuum loss").press("Enter")
        expect(page.get_by_role("heading", name="Vacuum loss in span C-D")).to_be_visible()
        expect(page.locator(".receiver.vacuum_loss")).to_have_count(36)
        expect(page.locator(".chart").first).to_have_accessible_name("Span C-D, night by night")
        expect(page.locator(".chart").first).to_contain_text("change on 2025-09-07")
        page.get_by_role("link", name="22:00").click()
        expect(page.locator("#traces .chart").first.locator(".frame .trace")).to_have_count(9)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.get_by_role("button", name="Acknowledge")).to_have_count(0)
        page.get_by_role("link", name="Record an inspection").click()
        page.get_by_label("Finding").select_option("receivers_replaced")
        page.get_by_label("Note").fill("<img src=x onerror=alert(1)> two tubes")
        page.get_by_role("button", name="Record", exact=True).click()
        expect(page.locator("#inspections li")).to_contain_text("replaced. <img src=x onerror=alert(1)> two tubes")
        expect(page.locator("#work .job", has_text="SE03")).to_contain_text("Scheduled")
        page.get_by_role("button", name="Log out").click()
        page.wait_for_url("/login")
        page.goto("/planner")
        expect(page.get_by_label("Token")).to_be_visible()


def test_from_alert_to_confirmed_repair_on_a_loop_with_two_bad_spans(two_spans, cli, tmp_path):
    data = shutil.copytree(two_spans.data, tmp_path / "data")
    env = {"TROUGHWATCH_WRITE_TOKEN": "write-secret", "TROUGHWATCH_READ_TOKEN": "read-secret"}
    with serving(two_spans.path, data, env=env) as client, browsing(str(client.base_url)) as page:

        def log_in(token):
            page.get_by_label("Token").fill(token)
            page.get_by_label("Your name").fill("Shift B")
            page.get_by_role("button", name="Log in").click()

        def record(finding, button="Record"):
            page.get_by_label("Finding").select_option(finding)
            page.get_by_label("Date").fill("2025-09-05")
            page.get_by_role("button", name=button, exact=True).click()

        def round_of_ne02():
            sheet = page.request.get("/planner/sheet").text()
            return [span for span in ("A-B", "C-D") if span in sheet]

        page.goto("/planner")
        log_in("read-secret")
        expect(page.get_by_role("button", name=re.compile("Acknowledge|Record"))).to_have_count(0)
        page.get_by_role("link", name="Log in with another token").click()
        log_in("write-secret")
        page.locator("#alerts summary", has_text=re.compile("NE02 A-B|old faults")).first.click()
        page.goto("/loops/ne02")
        assert round_of_ne02() == ["A-B", "C-D"]

        page.get_by_role("link", name="Record for NE02 A-B").click()
        page.get_by_label("Note").fill("typed before the login ran out")
        page.context.clear_cookies()
        record("nothing_found")
        log_in("write-secret")
        expect(page.locator("#inspections")).to_contain_text(re.compile(r"typed before.*by Shift B", re.DOTALL))
        assert round_of_ne02() == ["C-D"]

        page.get_by_role("link", name="Correct record 1").click()
        page.get_by_label("Tubes").fill("1/25=140")
        record("vacuum_loss_confirmed", "Save the correction")
        expect(page.locator("#inspections .withdrawn")).to_contain_text("Nothing found")
        expect(page.get_by_text("Seen by camera:")).to_be_visible()

        record("receivers_replaced")
        expect(page.locator("#state")).to_have_text("Scheduled")
        nights = [two_spans.night(day, tmp_path, repaired=True) for day in (5, 6, 7)]
        cli("import", *nights, "--plant", two_spans.path, "--data", data)
        eventually(lambda: page.reload() and "The nights confirm the repair" in page.content(), "it is confirmed")
        expect(page.locator("#state")).to_have_text("Done")
        page.goto("/planner")
        expect(page.locator("#work .job", has_text="NE02").locator(".item")).to_have_text([re.compile(r"C-D\s+Open")])
        expect(page.locator("#inspections")).to_contain_text("1 confirmed")


def test_sorting_filtering_earlier_nights_the_lab_and_the_docs(small, data):
    with serving(small.path, data) as client, browsing(str(client.base_url)) as page:
        page.goto("/")
        rows = page.locator("#ranking-table tbody")
        page.get_by_role("link", name="Loop", exact=True).click()
        expect(rows.first).to_contain_text("NE01")
        page.get_by_label("Verdict", exact=True).select_option("vacuum_loss")
        page.get_by_role("button", name="Filter").click()
        expect(rows).to_have_count(2)
        page.get_by_label("Night", exact=True).select_option("2025-09-03")
        page.get_by_role("button", name="Show").click()
        expect(page.get_by_text("pumps were stopped")).to_be_visible()
        assert page.url.endswith("/?date=2025-09-03")
        for model in MODELS:
            page.goto(f"/lab/{model}")
            example = page.locator("table").first.inner_text()
            page.get_by_role("button", name="Evaluate").click()
            expect(page.locator(".chart .frame").first).to_be_visible()
            assert page.locator("table").first.inner_text() == example
        page.goto("/docs")
        expect(page.get_by_text("/api/v1/ranking")).to_be_visible()


@pytest.mark.xdist_group("demo")
@pytest.mark.skipif(not AXE.exists(), reason="axe-core is not installed")
@pytest.mark.parametrize(("language", "theme", "width"), [("en", "light", 1300), ("es", "dark", 375)])
def test_every_page_is_accessible_and_fits_the_screen_and_the_paper(demo, language, theme, width):
    check = "axe.run().then(found => found.violations.map(one => [one.id, one.nodes[0].html.slice(0, 150)]))"
    wider, problems = "document.documentElement.scrollWidth > innerWidth", {}
    with serving(demo.path, demo.data) as client, browsing(str(client.base_url), width) as page:
        page.goto(f"/preferences?language={language}&theme={theme}")
        assert page.evaluate("getComputedStyle(document.body).backgroundColor < 'rgb(2'") == (theme == "dark")
        for path in PAGES:
            page.set_viewport_size({"width": width, "height": 800})
            page.emulate_media(media="screen", color_scheme=theme)
            assert page.goto(path).ok
            page.evaluate(f"() => {{ {AXE.read_text(encoding='utf-8')} }}")
            problems[path] = page.evaluate(check) + ["wider than the screen"] * page.evaluate(wider)
            page.set_viewport_size({"width": 700 if path == "/report" else 1030, "height": 800})  # A4
            page.emulate_media(media="print")
            problems[path] += ["wider than the paper"] * page.evaluate(wider)
    assert {path: found for path, found in problems.items() if found} == {}


def test_from_an_empty_folder_to_the_map(small, tmp_path):
    with serving(None, tmp_path / "data") as client, browsing(str(client.base_url)) as page:
        page.goto("/")
        page.get_by_label("Drop exports").set_input_files(small.files[3:7])
        page.get_by_role("button", name="Upload").click()
        expect(page.locator("#recognised .cell")).to_have_count(16)
        page.get_by_label("Name of the plant").fill("Llano <1>")
        page.get_by_role("button", name=f"Remove {small.files[6].name}").click()
        expect(page.get_by_text("3 files are waiting")).to_be_visible()
        page.get_by_label("Drop exports").set_input_files(small.files[6])
        page.get_by_role("button", name="Upload").click()
        expect(page.get_by_text("4 files are waiting")).to_be_visible()
        expect(page.get_by_label("Name of the plant")).to_have_value("Llano <1>")
        page.get_by_label("Latitude").fill("north")
        page.get_by_label("NW: loops in a row").fill("2")
        page.get_by_role("button", name="Save and import").click()
        expect(page.get_by_role("alert")).to_contain_text("Latitude")
        page.get_by_label("Latitude").fill("37,23")
        page.get_by_label("The site and the lengths above").check()
        page.get_by_role("button", name="Save and import").click()
        expect(page.get_by_role("progressbar")).to_be_visible()
        page.wait_for_url("/#map", timeout=240_000)
        expect(page.locator(".plant")).to_have_text("Llano <1>")
        expect(page.locator(".map").get_by_role("link", name="NE02: Vacuum loss")).to_be_visible()
        page.goto("/data")
        page.get_by_role("link", name="Imports").click()
        page.get_by_text("Take back", exact=True).click()
        page.get_by_role("button", name="Yes, take import 1 back").click()
        expect(page.locator("#import-1")).to_contain_text("Taken back")
        page.goto("/manual/")
        page.get_by_label("Search the manual").fill("swinging door")
        page.locator("#results a").first.click()
        expect(page.locator("main")).to_contain_text("swinging door")


def test_from_a_tube_that_only_the_survey_found_to_a_closed_job_in_the_report(small, data, tmp_path):
    rows = [
        ("NW03", c, r, 140 if (c, r) == (2, 25) else 60 + r % 3) for c, r in itertools.product((1, 2, 3), range(1, 37))
    ]
    pd.DataFrame(rows, columns=["Loop", "SCA", "HCE", "Glass temp"]).to_csv(tmp_path / "flight.csv", index=False)
    with serving(small.path, data) as client, browsing(str(client.base_url)) as page:
        page.goto("/surveys")
        page.get_by_label("A table with").set_input_files(tmp_path / "flight.csv")
        page.get_by_label("Date of the survey").fill("2025-09-09")
        page.get_by_role("button", name="Upload").click()
        page.get_by_role("link", name="is on the work list").click()
        expect(page.locator(".job", has_text="NW03")).to_contain_text("collector 2, receiver 25 (140 °C)")
        page.get_by_role("link", name="Record for NW03 B-C").click()
        page.get_by_label("Finding").select_option("receivers_replaced")
        page.get_by_label("Date", exact=True).fill("2025-09-10")
        page.get_by_label("Tubes").fill("2/25")
        page.get_by_role("button", name="Record", exact=True).click()
        expect(page.locator("#state")).to_have_text("Done")
        page.get_by_role("link", name="Report").click()
        expect(page.locator("#repairs tbody tr")).to_have_text([re.compile(r"2025-09-10\s*NW03 B-C\s*1\s*Done")])


@pytest.fixture
def marked_up(small, tmp_path):
    """The small field with markup for a subfield's name."""
    name = "=<img src=x onerror=alert(1)>/"
    (tmp_path / "plant.toml").write_text(
        small.path.read_text(encoding="utf-8").replace('"NE', f'"{name}'), encoding="utf-8"
    )
    pd.concat(map(pd.read_parquet, small.files[:5])).rename(columns=lambda tag: tag.replace("NE", name)).to_parquet(
        tmp_path / "a.parquet"
    )
    return name, [tmp_path / "a.parquet", "--plant", tmp_path / "plant.toml"]


def test_names_stay_text_in_the_pages(cli, marked_up, tmp_path):
    name, arguments = marked_up
    cli("import", *arguments, "--data", tmp_path / "data")
    with serving(arguments[-1], tmp_path / "data") as client, browsing(str(client.base_url)) as page:
        eventually(lambda: client.get("/api/v1/ranking").json()["date"] == "2025-09-05", "it catches up")
        page.goto("/quadrants")
        page.goto("/")
        page.locator("#ranking-table a").get_by_text(f"{name}02").click()
        expect(page.locator("h1")).to_contain_text(f"Loop {name}02")
        assert f"'{name}02" in client.get("/?format=csv").text


def test_the_report_is_one_file_that_opens_offline(cli, marked_up, tmp_path):
    name, arguments = marked_up
    cli("analyze", *arguments, "--report", tmp_path / "out.html")
    with browsing(address := (tmp_path / "out.html").as_uri()) as page:
        page.goto(address)
        page.locator("#ranking-table a").first.click()
        expect(page.locator(":target")).to_have_text(f"Loop {name}02")
        assert page.locator(".evidence .chart").count() == 1


def test_two_people_lose_no_work_on_one_item(small, data):
    with serving(small.path, data) as client, browsing(str(client.base_url)) as page:
        page.goto("/planner/work/1")
        client.patch("/api/v1/work/1", json={"work_order": "WO-1", "state": "scheduled"}).raise_for_status()
        page.get_by_label("Assignee").fill("crew B")
        page.get_by_label("Note").fill("seen from the road")
        page.get_by_role("button", name="Record", exact=True).dblclick()
        expect(page.locator("#inspections li")).to_have_count(1)
        item = client.get("/api/v1/work/1").json()
        assert (item["work_order"], item["assignee"], item["state"]) == ("WO-1", "crew B", "scheduled")
        assert client.get("/api/v1/inspections").json()["total"] == 1
        client.patch("/api/v1/work/1", json={"assignee": "crew C"}).raise_for_status()
        page.get_by_label("Assignee").fill("crew D")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("alert")).to_contain_text("Assignee: crew C.")
        page.get_by_role("button", name="Save").click()
        expect(page.get_by_role("alert")).to_have_count(0)
        assert client.get("/api/v1/work/1").json()["assignee"] == "crew D"
        page.goto("/planner/sheet")
        expect(page.get_by_role("button", name="Print")).to_be_visible()
        page.goto("/manual/")
        page.get_by_label("Search the manual").fill("connect SQL")
        expect(page.locator("#results")).to_contain_text("Data sources: SQL")
        page.get_by_role("link", name="Back to troughwatch").click()
        expect(page.locator("#first")).to_contain_text("Look first at")


@pytest.mark.xdist_group("demo")
def test_the_faults_of_the_day_have_a_price_and_a_phone_shows_the_cost(demo, tmp_path):
    data = shutil.copytree(demo.data, tmp_path / "data")
    with serving(demo.path, data) as client, browsing(str(client.base_url), 390) as page:
        page.goto("/")
        cost = page.locator("#ranking-table tbody tr").first.get_by_text("EUR").bounding_box()
        assert cost["x"] + cost["width"] <= 390
        page.get_by_role("link", name="By day").click()
        for section, loop in (("collectors", "NW09"), ("collectors", "SE02"), ("washing", "SW03"), ("valves", "NE07")):
            expect(page.locator(f"#{section} tr", has_text=loop)).to_contain_text(re.compile(r"[1-9][\d,]* EUR"))


@pytest.mark.xdist_group("demo")
def test_an_operator_is_led_to_each_kind_of_finding_and_keeps_a_bad_form(demo, tmp_path):
    data = shutil.copytree(demo.data, tmp_path / "data")
    with serving(demo.path, data) as client, browsing(str(client.base_url), 390) as page:
        page.goto("/")
        expect(page.locator("#first")).to_contain_text(re.compile(r"Look first at \w+ [A-E]-[A-E]"))
        expect(page.locator("#first-other")).to_contain_text("EUR a year")
        for row in page.locator("#ranking-table tbody tr").all()[:12]:
            assert len(re.findall(r"[A-E]-[A-E]|inlet-A", row.inner_text())) <= 1
        page.goto("/loops/NW09")
        expect(page.locator("main h2").first).to_have_text("Collector 1 stands idle")
        expect(page.locator("main h2").nth(1)).to_contain_text("Temperatures on")
        gains = {row["loop"]: row["gain"] for row in client.get("/api/v1/days/2025-10-19").json()["loops"]}
        assert gains["NW09"][0] is None

        page.goto("/days")
        marked = page.locator("#map a.collectors:has(.high1, .high2, .high3)").all()
        named = page.locator("#collectors tbody a, #collectors td a").all_inner_texts()
        assert sorted(one.get_attribute("title").split(":")[0] for one in marked) == sorted(named) == ["NW09", "SE02"]
        page.locator("select[name=date]").select_option("2025-10-11")
        page.get_by_role("button", name="Show").click()
        expect(page.locator("#collectors")).to_have_text("None.")
        idle = next(one for one in client.get("/api/v1/alerts").json()["alerts"] if "idle" in one["title"])
        page.goto(f"/?date={idle['night']}")
        expect(page.locator("#news")).to_contain_text("collector 1 stands idle")

        page.goto("/report")
        for kind in ("Failed receivers", "Idle collectors", "Weak collectors", "Valves to adjust", "Outages"):
            expect(page.get_by_role("cell", name=kind, exact=True).last).to_be_visible()
        to_do = page.get_by_role("link", name="To do").inner_text().split()[-1]
        page.get_by_role("link", name="To do").click()
        expect(page.locator("main")).to_contain_text(re.compile(rf"Total\s*{to_do}"))

        for path, name in (("/planner/outage?budget=much", "budget"), ("/planner/sheet?ambient_c=much", "ambient_c")):
            page.goto(path)
            expect(page.get_by_role("alert")).to_be_visible()
            assert page.locator(f"input[name={name}]").get_attribute("value") == "much"
        for model in MODELS:
            page.goto(f"/lab/{model}")
            assert [text for text in page.locator("label").all_inner_texts() if re.match(r"\w+_\w+", text)] == []


def test_a_list_changes_only_what_it_lists_and_shows_that_first(small, data, tmp_path):
    (path := tmp_path / "plant.toml").write_bytes(small.path.read_bytes())
    (listed := tmp_path / "list.csv").write_text("tag,loop,sensor\nNEW_TAG,NW02,B\nNW02_TA,NW02,A\n", encoding="utf-8")
    with serving(path, data) as client, browsing(str(client.base_url)) as page:
        page.goto("/setup")
        page.get_by_label("Drop exports").set_input_files(listed)
        page.get_by_role("button", name="Upload").click()
        page.get_by_role("button", name="Recognise the field").click()
        expect(page.locator("#changes td")).to_have_text(["loops.NW02.tags.B", "–", "NEW_TAG"])
        expect(page.get_by_label("Name of the plant")).to_have_value(small.plant.name)
        assert path.read_bytes() == small.path.read_bytes()
        alert = client.get("/api/v1/alerts").json()["alerts"][0]
        client.post(f"/api/v1/alerts/{alert['id']}/acknowledge").raise_for_status()
        page.goto("/history")
        expect(page.locator("main")).to_contain_text("Acknowledged")
        assert "{" not in page.locator("main").inner_text()
