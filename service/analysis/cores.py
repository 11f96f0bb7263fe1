"""How many cores this process may use."""

import os
from math import ceil
from pathlib import Path

from service.errors import UserError

CGROUPS = Path("/sys/fs/cgroup")


def usable_cores() -> int:
    """TROUGHWATCH_WORKERS, or else those that it may run on, within a container's limit."""
    if stated := os.environ.get("TROUGHWATCH_WORKERS"):
        if not stated.isdecimal() or not int(stated):
            raise UserError(f"TROUGHWATCH_WORKERS is {stated!r}. Set it to a number of processes, 1 or more.")
        return int(stated)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *limits_in(CGROUPS, _own_group())])


def limits_in(root: Path, group: str) -> list[int]:
    """Of a control group and those above it, in whole cores. Version 2 has one file, and version 1 two."""
    own, limits = root / group.lstrip("/"), []
    for folder in (own, *(parent for parent in own.parents if parent.is_relative_to(root)), root / "cpu"):
        files = [folder / name for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
        numbers = " ".join(file.read_text() for file in files if os.access(file, os.R_OK)).split()
        if len(numbers) == 2 and numbers[0].isdecimal():
            limits.append(ceil(int(numbers[0]) / int(numbers[1])))
    return limits


def _own_group() -> str:
    listed = Path("/proc/self/cgroup")
    lines = listed.read_text().splitlines() if listed.exists() else []
    return next((line[3:] for line in lines if line.startswith("0::")), "")
