"""Builds a bundle that installs with no package index: python3 scripts/bundle.py FOLDER

Run it on a machine that has an index, and the same system and Python version as the one that has none.
"""

import argparse
import csv
import email
import platform
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
INSTALL = """#!/bin/sh
# Installs troughwatch into a new environment, with no package index. It needs {python} on {system}.
set -eu
target="${{1:-/opt/troughwatch}}"
"${{PYTHON:-python3}}" -m venv "$target"
"$target/bin/pip" install --quiet --no-index --find-links "$(dirname "$0")/wheels" troughwatch
echo "Installed. Try $target/bin/troughwatch demo"
"""


def described(wheel: Path) -> tuple[str, str, str]:
    """Its name, version and licence, as it states them. The wheel itself holds the licence's text."""
    with zipfile.ZipFile(wheel) as packed:
        name = next(one for one in packed.namelist() if one.count("/") == 1 and one.endswith(".dist-info/METADATA"))
        stated = email.message_from_string(packed.read(name).decode())
    classes = [one.rpartition(" :: ")[2] for one in stated.get_all("Classifier", []) if one.startswith("License ::")]
    licence = stated["License-Expression"] or "; ".join(classes) or (stated["License"] or "").strip().partition("\n")[0]
    return stated["Name"], stated["Version"], licence or "not stated: see the wheel"


def build(folder: Path) -> None:
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} is not empty. Name a new folder.")
    wheels = ["wheel", "--quiet", "-c", ROOT / "constraints.txt", "-w", folder / "wheels", ROOT]
    if subprocess.run([sys.executable, "-m", "pip", *wheels], check=False).returncode:
        sys.exit("pip could not fetch the packages. Run this on a machine that reaches a package index.")
    with (folder / "packages.csv").open("w", encoding="utf-8", newline="") as file:
        packages = sorted(map(described, (folder / "wheels").glob("*.whl")), key=lambda row: row[0].casefold())
        csv.writer(file).writerows([("package", "version", "licence"), *packages])
    python, system = (
        f"Python {sys.version_info.major}.{sys.version_info.minor}",
        f"{platform.system()} {platform.machine()}",
    )
    (folder / "install.sh").write_text(INSTALL.format(python=python, system=system), encoding="utf-8")
    shutil.copy(ROOT / "deploy/troughwatch.service", folder)
    print(f"Wrote {len(packages)} packages for {python} on {system}. Copy {folder}, and run `sh install.sh` in it.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    build(parser.parse_args().folder)
