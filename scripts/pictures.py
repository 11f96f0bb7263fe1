"""Makes the manual's drawings, screenshots and example outputs again: python -m scripts.pictures. It needs Chromium."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from itertools import dropwhile
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from playwright.sync_api import sync_playwright

from scripts.drawings import draw_all

DOCS = Path(__file__).resolve().parents[1] / "docs"
PICTURES, TROUGHWATCH = DOCS / "pictures", [sys.executable, "-m", "service"]
SHOTS = {
    "morning": "/",
    "evidence": "/loops/SE06",
    "days": "/days",
    "planner": "/planner",
    "report": "/report",
    "setup": "/setup#recognised",
}
LAB_MODELS = ("receiver", "overprediction", "emittance", "tau-alpha")
EXAMPLE = re.compile(r"(```sh\n(troughwatch [^\n]*)\n```\n\n```text output(?: (\d+)(?: (\w+))?)?\n).*?```", re.DOTALL)


def run(desk: Path, *arguments: str) -> str:
    env = os.environ | {"COLUMNS": "100", "PYTHONPATH": str(DOCS.parent)}
    return subprocess.run(
        [*TROUGHWATCH, *arguments], cwd=desk, env=env, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def screenshots(desk: Path) -> None:
    """The demo also leaves its export and survey on the desk, for the examples."""
    command = [
        *TROUGHWATCH,
        "demo",
        "--port",
        "0",
        "--out",
        str(desk / "export"),
        "--survey-out",
        str(desk / "survey.csv"),
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo, sync_playwright() as playwright:
        try:
            address = next(found[0] for line in demo.stdout or () if (found := re.search(r"http://\S+", line)))
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(base_url=address, viewport={"width": 1280, "height": 800})
            for name, path in SHOTS.items():
                page.goto(path)
                page.screenshot(path=(file := PICTURES / f"{name}.png"))
                Image.open(file).convert("RGB").quantize(
                    128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE
                ).save(file, optimize=True)
        finally:
            demo.terminate()


def outputs(desk: Path) -> None:
    """A block marked `text output` gets what the command above it prints: `text output 9 Verdict` gets nine lines,
    from the first with that word.
    """

    def printed(found: re.Match[str]) -> str:
        lines = run(desk, *shlex.split(found[2])[1:]).rstrip().splitlines()
        if found[2].startswith("troughwatch init"):  # the user then corrects the draft
            shutil.copy(desk / "export/plant.toml", desk)
        lines = list(dropwhile(lambda line: (found[4] or "") not in line, lines))[: int(found[3] or len(lines))]
        return found[1] + "\n".join(map(str.rstrip, lines)).strip("\n") + "\n```"

    for page in sorted(DOCS.rglob("*.md")):
        page.write_text(EXAMPLE.sub(printed, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    draw_all(PICTURES)
    with TemporaryDirectory() as folder:
        screenshots(Path(folder))
        outputs(Path(folder))
        for model in LAB_MODELS:
            run(Path(folder), "lab", model, "--example", "--plot", str(PICTURES / f"{model}.svg"))
