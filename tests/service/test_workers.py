"""Nights in worker processes."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from service.errors import UserError
from service.pipeline.workers import Workers, limits_in, usable_cores
from tests.support.processes import ROOT, TROUGHWATCH, eventually

pytestmark = pytest.mark.slow
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it looks for processes in /proc")


@pytest.mark.parametrize("threaded", [False, True], ids=["forked", "started anew"])
def test_a_script_without_a_guard_gets_the_same_result_from_three_workers(small, tmp_path, threaded):
    """A notebook has threads, so its workers cannot be forked."""
    (tmp_path / "script.py").write_text(
        "import sys, threading, troughwatch as tw\n"
        "print('once')\n"
        + "threading.Thread(target=threading.Event().wait, daemon=True).start()\n" * threaded
        + "print(tw.analyze(sys.argv[2:], tw.load_plant(sys.argv[1])).to_json())\n"
    )
    env = os.environ | {"TROUGHWATCH_WORKERS": "3", "PYTHONPATH": str(ROOT), "PYTHONUTF8": "1"}
    printed = subprocess.check_output([sys.executable, tmp_path / "script.py", small.path, *small.files[::-1]], env=env)
    assert printed.decode().splitlines() == ["once", small.analysis.to_json()]


def forks_of(process):
    """The pool has a helper process too."""
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    return [pid for pid in children if b"resource_tracker" not in Path(f"/proc/{pid}/cmdline").read_bytes()]


def workers_of(process):
    return eventually(
        lambda: len(found := forks_of(process)) == 2 and found,
        "two workers run",
    )


@on_linux
@pytest.mark.parametrize("struck", ["a worker", "the command"])
def test_a_dead_worker_is_named_and_ctrl_c_leaves_none_behind(small, struck):
    command, env = (
        [*TROUGHWATCH, "analyze", *small.files, "--plant", small.path],
        os.environ | {"TROUGHWATCH_WORKERS": "2"},
    )
    with subprocess.Popen(
        command,
        env=env,
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        workers = workers_of(process)
        os.kill(int(workers[0]), signal.SIGKILL) if struck == "a worker" else process.send_signal(signal.SIGINT)
        said = process.communicate(timeout=120)[1]
    assert "Traceback" not in said
    assert (process.returncode, "has died" in said) == ((2, True) if struck == "a worker" else (130, False))
    eventually(lambda: not any(Path(f"/proc/{pid}").exists() for pid in workers), "no worker is left")


def test_an_error_in_a_worker_reaches_the_caller():
    with Workers(2, 1) as workers:
        with pytest.raises(ZeroDivisionError):
            workers.run(divmod, 0)()
        assert workers.run(divmod, 1)() == (1, 0)


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"pod/cpu.max": "150000 100000", "pod/one/cpu.max": "max 100000"}, [2]),
        ({"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, [3]),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, []),
    ],
)
def test_a_containers_limit_counts(tmp_path, files, cores):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits_in(tmp_path, "/pod/one") == cores


def test_a_wrong_number_of_workers_is_named(monkeypatch):
    monkeypatch.setenv("TROUGHWATCH_WORKERS", "0")
    with pytest.raises(UserError, match="1 or more"):
        usable_cores()
