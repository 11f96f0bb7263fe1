"""Installs the project into .venv with the tested versions, then runs the checks.

--all adds the tests that are marked as slow. Other arguments go to pytest.
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ROOT / ".venv" / ("Scripts" if os.name == "nt" else "bin")


def run(program: str, *arguments: str) -> None:
    print(f"$ {program} {' '.join(arguments)}", flush=True)
    if status := subprocess.run([TOOLS / program, *arguments], cwd=ROOT, check=False).returncode:
        sys.exit(status)


if __name__ == "__main__":
    if not any(TOOLS.glob("pip*")):
        venv.create(ROOT / ".venv", with_pip=True)
    run("python", "-m", "pip", "install", "--quiet", "-c", "constraints.txt", "-e", ".[test]")
    run("ruff", "check", ".")
    run("ruff", "format", "--check", ".")
    run("mypy")
    run("lint-imports")
    given = [argument for argument in sys.argv[1:] if argument != "--all"]
    run("pytest", "-n", "3", *([] if "--all" in sys.argv else ["-m", "not slow"]), *given)
