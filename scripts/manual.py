"""Writes the manual's site into a folder: python scripts/manual.py FOLDER"""

import sys
from pathlib import Path

import typer

from service.cli.main import app
from service.manual.site import built

if len(sys.argv) != 2:
    sys.exit("Name the folder to write the site into.")
for name, content in built(typer.main.get_command(app)).items():
    (file := Path(sys.argv[1], name)).parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
print(f"Open {Path(sys.argv[1], 'index.html')} in a browser.")
