"""The Windows build of Python under Wine, against Linux: python -m tests.validation.windows FOLDER

It runs the demo, an import, the nightly job, a backup and a restore. It needs Debian's wine, wine64 and binutils,
micromamba and uv, and keeps the Windows Python in FOLDER for the next run.
"""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from tests.support.processes import ROOT, free_port

# Runs the service, which gets the signal of a service manager's stop once a file appears. Wine has no console here to
# send one through, so the process raises it itself.
MANAGER = """
import pathlib, signal, sys, threading, time
from service.cli.main import main
def stop(file):
    while not file.exists():
        time.sleep(0.2)
    signal.raise_signal(getattr(signal, "SIGBREAK", signal.SIGTERM))
threading.Thread(target=stop, args=[pathlib.Path(sys.argv.pop(1))], daemon=True).start()
main()
"""
# A part that is open, as in a virus scanner, must hold up neither a correction nor a read.
OPEN_PART = """
import pathlib, numpy as np
from ingest.samples import Series
from ingest.store.store import SampleStore
store, time_ns = SampleStore(pathlib.Path("open-part")), 1_756_684_800 * 10**9
def write(value):
    with store.writing() as writer:
        writer.add_live({"T": Series(np.array([time_ns]), np.array([value]), np.zeros(1, np.uint8))}, "test")
write(1.0)
with next(store.root.glob("day=*/*.parquet")).open("rb"):
    write(2.0)
    assert store.read(time_ns, time_ns + 1)["T"].value.tolist() == [2.0]
store.read(time_ns, time_ns + 1)
assert len(list(store.root.glob("day=*/*.parquet"))) == 1
"""


class System:
    def __init__(self, python, env, desk):
        self._python, self._env, self.desk = python, os.environ | env, desk

    def start(self, *arguments, **streams):
        """Wine's Python needs pipes for its streams, and no terminal."""
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.PIPE} | streams
        return subprocess.Popen([*self._python, *arguments], cwd=self.desk, env=self._env, **streams)

    def python(self, *arguments):
        process = self.start(*arguments)
        out, err = process.communicate(timeout=900)
        assert not process.returncode, err.decode(errors="replace")
        return out

    def troughwatch(self, *arguments):
        return self.python("-m", "service", *arguments)

    @contextmanager
    def serving(self, *options):
        port = free_port()
        manager = self.start("-c", MANAGER, f"stop-{port}", "serve", "--port", str(port), *options)
        try:
            with httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60) as client:
                yield client
        finally:
            (self.desk / f"stop-{port}").touch()
            log = manager.communicate(timeout=90)[1].decode(errors="replace")
            print(*(line for line in log.splitlines() if " INFO " not in line), sep="\n")
        assert not manager.returncode, f"The service stopped with status {manager.returncode}."


def windows_python(folder):
    """Wine 8 needs three things that Windows does not."""
    python, prefix = folder / "python", folder / "prefix"
    env = {
        "WINEPREFIX": str(prefix),
        "WINEDEBUG": "-all",
        "WINEDLLOVERRIDES": "mscoree,mshtml=;ucrtbase=n,b;winedbg.exe=d",
        "WINEPATH": f"Z:{python};Z:{python}/Library/bin",
        "NUMBA_CACHE_DIR": f"Z:{folder}/compiled",
    }

    def run(*command):
        subprocess.run(command, check=True, env=os.environ | env, cwd=folder)

    if not python.exists():
        folder.mkdir(parents=True, exist_ok=True)
        run(
            "micromamba", "create", "-q", "-y", "-p", python, "--platform", "win-64", "-c", "conda-forge", "python=3.12"
        )
        (python / "DLLs/_wmi.pyd").unlink()  # it makes a call that Wine lacks
        run("wine", "winecfg", "-v", "win10")
        (folder / "random.def").write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
        run("as", "-o", "empty.o", os.devnull)
        run("objcopy", "-O", "pe-x86-64", "empty.o")
        library = prefix / "drive_c/windows/system32/bcryptprimitives.dll"  # for pydantic and cryptography
        run("ld", "-m", "i386pep", "--shared", "-e", "0", "-o", library, "empty.o", "random.def")
    platform = ("--python-platform", "x86_64-pc-windows-msvc", "--python-version", "3.12", "--only-binary", ":all:")
    packages = ("-c", ROOT / "constraints.txt", "--target", python / "Lib/site-packages", ROOT)
    run(
        "uv",
        "pip",
        "install",
        "-q",
        *platform,
        "--no-binary",
        "troughwatch",
        "--reinstall-package",
        "troughwatch",
        *packages,
    )
    return ["wine", str(python / "python.exe")], env


def verdicts(ranking):
    return {(row["loop"], span["span"]): (span["verdict"], span["since"]) for row in ranking for span in row["spans"]}


def ranking_of(client, night):
    for _ in range(900):
        try:
            if (answer := client.get("/api/v1/ranking").json()).get("date") == night:
                return answer["ranking"]
        except httpx.TransportError:
            pass  # it is starting
        time.sleep(1)
    raise AssertionError("The nightly job has stalled.")


def steps(system):
    """Each step's name, and the verdicts after it."""
    demo = json.loads(system.troughwatch("demo", "--json", "--out", "export"))
    yield "demo", verdicts(demo["ranking"])
    night, plant = demo["nights"][-1]["date"], ("--plant", "export/plant.toml")
    system.troughwatch(
        "import", *(f"export/{p.name}" for p in system.desk.glob("export/*.parquet")), *plant, "--data", "data"
    )
    with system.serving("--data", "data", *plant) as client:
        yield "import and nightly job", verdicts(ranking_of(client, night))
        assert [client.get(path).status_code for path in ("/", "/days", "/report", "/manual/")] == [200] * 4
        assert client.get("/static/forms.js").headers["content-type"].startswith("text/javascript")
        system.troughwatch("backup", "backup.zip", "--data", "data")
    system.troughwatch("restore", "backup.zip", "--data", "restored")
    with system.serving("--data", "restored") as client:
        yield "backup and restore", verdicts(ranking_of(client, night))
    system.python("-c", OPEN_PART)


def main():
    python, env = windows_python(Path(sys.argv[1]).resolve())
    with TemporaryDirectory() as one, TemporaryDirectory() as other:
        expected = dict(steps(System([sys.executable], {}, Path(one))))
        for step, found in steps(System(python, env, Path(other))):
            flags = sum(verdict == "vacuum_loss" for verdict, _ in found.values())
            print(f"{step}: {len(found)} spans, {flags} flagged; the same as on Linux: {found == expected[step]}")
            assert found == expected[step]
    print("The service stopped cleanly, and an open file held nothing up.")


if __name__ == "__main__":
    main()
