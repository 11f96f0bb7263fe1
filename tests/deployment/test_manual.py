"""The manual's examples run, and its links lead somewhere."""

import posixpath
import re
import shlex
import shutil

import pytest
import typer

from heatloss.lab.overprediction import DLR_TABLE
from service.cli.main import app
from service.manual.site import built
from service.plant.loading import load_plant
from tests.support.processes import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture
def desk(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "export").mkdir()
    for file in small.files:
        shutil.copy(file, "export")
    shutil.copy(small.path, "plant.toml")
    rows = [("measured_temperature_c", "heat_loss_w", "overprediction_k"), *DLR_TABLE]
    (tmp_path / "calibration.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    return tmp_path


@pytest.mark.parametrize("model", ["overprediction", "emittance", "tau-alpha", "receiver"])
def test_the_lab_pages(model, desk, cli):
    for command in "".join(blocks(f"lab/{model}.md", "sh")).splitlines():
        assert cli(*shlex.split(command)[1:]).out
    for settings in blocks(f"lab/{model}.md", "toml"):
        (desk / "settings.toml").write_text(settings, encoding="utf-8")
        assert cli("lab", model, "--example", "--settings", "settings.toml").out


def test_the_python_page(desk, capsys):
    exec("".join(blocks("python.md", "python")), {})
    printed = capsys.readouterr().out.splitlines()
    assert printed[0].startswith("NE02 vacuum_loss B-C")
    assert float(printed[3]) == pytest.approx(120, abs=0.5)
    assert "nan" not in printed[4]


def test_the_plant_file_page(desk):
    (desk / "plant.toml").write_text("".join(blocks("plant-file.md", "toml") + blocks("lab/receiver.md", "toml")))
    assert load_plant("plant.toml").field.loops[6].sensors[-1].tag == "NW07_TC_NEW"


def test_the_plant_file_of_the_account_page(tmp_path):
    (tmp_path / "plant.toml").write_text(blocks("account.md", "toml")[0], encoding="utf-8")
    assert list(load_plant(tmp_path / "plant.toml").members) == ["NW"]


def test_each_path_on_the_architecture_page_exists():
    paths = re.findall(
        r"`((?:tof|heatloss|ingest|service|messages)/[\w/.]+)`", (ROOT / "docs/architecture.md").read_text("utf-8")
    )
    assert (len(paths) > 20, [path for path in paths if not (ROOT / path).exists()]) == (True, [])


def test_each_path_on_the_models_page_exists():
    paths = re.findall(r"`([\w./]+(?:\.py|/))`", (ROOT / "docs/model.md").read_text("utf-8"))
    assert (len(paths) > 8, [one for one in paths if not (ROOT / "heatloss/diagnosis" / one).exists()]) == (True, [])


def test_each_set_up_loads(tmp_path):
    head, _, pipe = blocks("plant-file.md", "toml")[0].partition("[loop]")[0].partition("[pipe]")
    sizes = []
    for block in blocks("set-ups.md", "toml"):
        (tmp_path / "plant.toml").write_text(f"{head}{block}\n[pipe]{pipe}", encoding="utf-8")
        field = load_plant(tmp_path / "plant.toml").field
        sizes.append((len(field.loops), len(field.meters)))
    assert sizes == [(38, 1), (38, 1), (42, 4), (52, 0), (1, 0)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_site_has_a_reference_and_no_link_that_leads_nowhere():
    site = built(typer.main.get_command(app))
    assert b"TROUGHWATCH_WATCH" in site["reference/commands.html"]
    assert b"loops_per_row" in site["reference/plant-file.html"]
    assert b"time_of_flight(" in site["reference/python.html"]
    for name, page in ((name, page.decode()) for name, page in site.items() if name.endswith(".html")):
        for path, anchor in re.findall(r'(?:href|src)="(?!http|data:)([^"#]*)#?([^"]*)"', page):
            target = site[posixpath.normpath(posixpath.join(posixpath.dirname(name), path)) if path else name]
            assert not anchor or f'id="{anchor}"'.encode() in target, (name, path, anchor)
