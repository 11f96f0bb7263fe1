"""Clocks and memory, for Linux."""

import io
import re
import resource
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from statistics import median

from tests.support.processes import ROOT

RELEASE = "a48430a"
# A child's peak memory starts at its parent's, so a small process stands between the two.
_PEAK_KB = (
    "import resource, subprocess, sys; "
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def seconds(work):
    began_s = time.perf_counter()
    work()
    return time.perf_counter() - began_s


def medians_s(*works, runs):
    """They take turns, so that a change in the machine's speed hits all alike. The first round warms the caches."""
    rounds = [[seconds(work) for work in works] for _ in range(runs + 1)]
    return [median(times_s) for times_s in zip(*rounds[1:], strict=True)]


def process(*command):
    """Seconds and peak MB of one run."""
    began_s = time.perf_counter()
    peak_kb = subprocess.check_output([sys.executable, "-Sc", _PEAK_KB, *map(str, command)], cwd=ROOT)
    return time.perf_counter() - began_s, int(peak_kb) / 1024


def warm_process(*command, runs=3):
    """Median seconds and highest peak MB, after one run that warms the caches."""
    times_s, peaks_mb = zip(*[process(*command) for _ in range(runs + 1)][1:], strict=True)
    return median(times_s), max(peaks_mb)


def peak_mb(running):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{running.pid}/status").read_text())[1]) / 1024


def say(text):
    print(f"  {text}", flush=True)


def children_cpu_s():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def released(folder):
    """The command of the last release, from the clone's history."""
    with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT))) as tree:
        tree.extractall(folder / "release")
    start = f"import sys; sys.path.insert(0, {str(folder / 'release')!r}); from service.cli.main import main; main()"
    return [sys.executable, "-c", start]
