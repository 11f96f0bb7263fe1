"""Files and folders that other users of the machine must not read."""

import os
import stat
import subprocess
import sys
from pathlib import Path

from ingest.errors import IngestError
from messages import Message

ON_WINDOWS = sys.platform == "win32"
SYSTEM_ADMINISTRATORS_AND_OWNER = ("S-1-5-18", "S-1-5-32-544", "S-1-3-4")


def new_private_file(path: Path) -> None:
    """An empty one, so that no secret is ever in it with wider rights."""
    path.touch(0o600, exist_ok=False)
    restrict_on_windows(path)


def restrict_on_windows(path: Path) -> None:
    """Of a file or folder that this process has just made. Windows ignores modes, and has lists of rights instead."""
    if not ON_WINDOWS:
        return
    passed_on = "(OI)(CI)" if path.is_dir() else ""
    grants = [f"*{who}:{passed_on}F" for who in SYSTEM_ADMINISTRATORS_AND_OWNER]
    icacls = Path(os.environ["SYSTEMROOT"], "System32", "icacls.exe")
    done = subprocess.run([icacls, path, "/inheritance:r", "/grant:r", *grants], capture_output=True, check=False)
    if done.returncode:
        remove = path.rmdir if path.is_dir() else path.unlink
        remove()
        raise IngestError(
            Message("{path} cannot be kept from other users. Choose a folder on a local NTFS disk.", path=path)
        )


def keep_private(path: Path) -> None:
    """From other users. A group that may also write, as on a shared volume, has been let in on purpose."""
    status = path.stat()
    mode = stat.S_IMODE(status.st_mode)
    private = mode & ~(stat.S_IRWXO if mode & stat.S_IWGRP else stat.S_IRWXO | stat.S_IRWXG)
    if private != mode and not ON_WINDOWS and os.geteuid() in (0, status.st_uid) and os.access(path, os.W_OK):
        path.chmod(private)
