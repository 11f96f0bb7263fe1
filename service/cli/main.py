"""The `troughwatch` command: exit status 0 when it did its job, 2 with one message for bad input."""

import ctypes
import gc
import io
import logging
import os
import platform
import shutil
import sqlite3
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from service.cli.commands import demo, imports, lab, offline, online, storing, tokens

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, KEPT_FREE_BYTES = -1, -3, 128 << 20  # the first two as in malloc.h
app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
_COMMANDS: tuple[Callable[..., None], ...] = (
    demo.demo,
    offline.init,
    offline.analyze,
    offline.self_test,
    storing.import_,
    storing.survey,
    storing.export,
    online.serve,
    online.ingest,
    online.replay,
    online.test_alert,
    online.certificate,
    storing.backup,
    storing.restore,
)
for command in _COMMANDS:
    app.command(command.__name__.rstrip("_").replace("_", "-"))(command)
app.add_typer(imports.app, name="imports")
app.add_typer(lab.app, name="lab")
app.add_typer(tokens.app, name="token")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(version("troughwatch"))
        raise typer.Exit


@app.callback()
def _start(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Finds receivers that have lost their vacuum, from the loop temperatures of a parabolic-trough plant."""
    from service.cli.terminal import WarningsOnce

    logging.basicConfig(handlers=[WarningsOnce()], force=True)


def _share_the_cores() -> None:
    """Workers run side by side, so no library may keep threads that spin while they wait."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    sys.setswitchinterval(5e-4)
    gc.set_threshold(50_000)


def _reuse_freed_memory() -> None:
    """By default glibc hands each large array back to the system, and the next one pays for fresh pages."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if platform.libc_ver()[0] == "glibc":
        for setting in (M_TRIM_THRESHOLD, M_MMAP_THRESHOLD):
            ctypes.CDLL(None).mallopt(setting, KEPT_FREE_BYTES)


def _take_compiled_code() -> None:
    """An image brings it along. Numba uses only a folder that it can write to, and compiles again for another CPU."""
    brought = Path(sys.prefix, "compiled")
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if cache and brought.is_dir() and not Path(cache).exists():
        shutil.copytree(brought, cache, dirs_exist_ok=True)


def main() -> None:
    _share_the_cores()
    _reuse_freed_memory()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a Windows console may lack "−" or "τ"
    try:
        _take_compiled_code()
        app(prog_name="troughwatch")
    except (ValueError, OSError, sqlite3.Error) as error:
        from ingest.errors import IngestError
        from service.cli.terminal import err, plain
        from service.errors import UserError
        from tof.errors import InputError

        if not isinstance(error, UserError | IngestError | InputError | OSError | sqlite3.DatabaseError):
            raise
        text = str(error)
        if isinstance(error, OSError) and error.strerror:
            text = f"{error.filename or 'Writing failed'}: {error.strerror}. Check the path, rights and free space."
        elif isinstance(error, sqlite3.Error):
            text = f"The database cannot be used: {error}. Check the free space and the rights, or restore a backup."
        err.print(plain(text), soft_wrap=True)
        sys.exit(2)
