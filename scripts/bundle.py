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
"$target/bin/pip" install --quiet --no-index --find-links "$(dirname "$0")/wheels" "troughwatch{extras}"
echo "Installed. Try $target/bin/troughwatch demo"
"""
INSTALL_ON_WINDOWS = r"""@echo off
rem Installs troughwatch into a new environment, with no package index. It needs {python} on {system}.
setlocal
set "target=%~1"
if not defined target set "target=C:\troughwatch"
if not defined PYTHON set "PYTHON=python"
"%PYTHON%" -m venv "%target%"
if errorlevel 1 exit /b 1
"%target%\Scripts\python.exe" -m pip install --quiet --no-index --find-links "%~dp0wheels" troughwatch
if errorlevel 1 exit /b 1
echo Installed. Try "%target%\Scripts\troughwatch" demo
"""


def described(wheel: Path) -> tuple[str, str, str]:
    """Its name, version and licence, as it states them. The wheel itself holds the licence's text."""
    with zipfile.ZipFile(wheel) as packed:
        name = next(one for one in packed.namelist() if one.count("/") == 1 and one.endswith(".dist-info/METADATA"))
        stated = email.message_from_string(packed.read(name).decode())
    classes = [one.rpartition(" :: ")[2] for one in stated.get_all("Classifier", []) if one.startswith("License ::")]
    licence = stated["License-Expression"] or "; ".join(classes) or (stated["License"] or "").strip().partition("\n")[0]
    return stated["Name"], stated["Version"], licence or "not stated: see the wheel"


def build(folder: Path, kerberos: bool) -> None:
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} is not empty. Name a new folder.")
    extras = "[kerberos]" if kerberos else ""
    wheels = ["wheel", "--quiet", "-c", ROOT / "constraints.txt", "-w", folder / "wheels", f"{ROOT}{extras}"]
    if subprocess.run([sys.executable, "-m", "pip", *wheels], check=False).returncode:
        sys.exit(
            "pip could not fetch or build the packages. Run this on a machine that reaches a package index. On Linux, "
            "Kerberos needs gcc and libkrb5-dev: install them, or add --no-kerberos."
        )
    with (folder / "packages.csv").open("w", encoding="utf-8", newline="") as file:
        packages = sorted(map(described, (folder / "wheels").glob("*.whl")), key=lambda row: row[0].casefold())
        csv.writer(file).writerows([("package", "version", "licence"), *packages])
    needs = {
        "python": f"Python {sys.version_info.major}.{sys.version_info.minor}",
        "system": f"{platform.system()} {platform.machine()}",
    }
    script = write_installer(folder, needs | {"extras": extras}, sys.platform == "win32")
    print(
        f"Wrote {len(packages)} packages for {needs['python']} on {needs['system']}. Copy {folder}, and run {script}."
    )


def write_installer(folder: Path, needs: dict[str, str], for_windows: bool) -> str:
    """And the description of the service. Returns the installer's name."""
    if for_windows:
        (folder / "install.cmd").write_text(INSTALL_ON_WINDOWS.format(**needs), encoding="ascii", newline="\r\n")
        shutil.copy(ROOT / "deploy/troughwatch-service.xml", folder)
        return "install.cmd"
    (folder / "install.sh").write_text(INSTALL.format(**needs), encoding="utf-8")
    shutil.copy(ROOT / "deploy/troughwatch.service", folder)
    return "install.sh"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-kerberos", action="store_true", help="leave out PI's login by Kerberos on Linux")
    given = parser.parse_args()
    build(given.folder, not given.no_kerberos)
