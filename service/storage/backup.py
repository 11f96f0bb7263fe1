"""Backup and restore of a data folder, as one zip file."""

import shutil
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

from ingest.files.sources import MAX_PACKING, PACKING_CHECKED_FROM_BYTES
from ingest.privacy import new_private_file
from ingest.store.disk import LOCK, STAGING, sync
from ingest.store.parts import DAMAGED
from ingest.stream.kafka.identity import give_own_group
from service.errors import UserError
from service.storage.folder import DATABASE, SAMPLES, DataFolder, make_data_folder
from service.storage.history import kept_files


def back_up(folder: DataFolder, archive: Path) -> None:
    """Safe while the service runs. The database is copied first, so that no result is newer than its samples.

    Every part is read on the way. A damaged one is set aside with a warning, and is not packed.
    """
    if archive.exists():
        raise UserError(f"{archive} exists already. Name another file.")
    if not archive.parent.is_dir():
        raise UserError(f"{archive}: there is no folder {archive.parent}. Create it first.")
    with TemporaryDirectory(dir=archive.parent, prefix=".backup-") as scratch:
        folder.database.copy_to(Path(scratch, DATABASE))
        new_private_file(Path(scratch, "archive"))
        with zipfile.ZipFile(Path(scratch, "archive"), "w") as packed, folder.samples.checked():
            packed.write(Path(scratch, DATABASE), DATABASE, zipfile.ZIP_DEFLATED)
            for path in sorted(folder.samples.root.rglob("*")):
                if path.is_file() and path.name != LOCK and path.parent.name not in (STAGING, DAMAGED):
                    packed.write(path, path.relative_to(folder.path).as_posix())
        sync(Path(scratch, "archive"))
        Path(scratch, "archive").replace(archive)
        sync(archive.parent)


@dataclass(frozen=True)
class _Restored:
    files: list[str]  # the plant file and its tables, which a backup of format 3 or before does not have
    revoked_tokens: list[str]


def restore(archive: Path, folder: Path, by: str, keep_tokens: bool = False) -> _Restored:
    """Into a folder that holds no data. Nothing appears there unless the whole archive is sound.

    A backup cannot know which of its tokens were revoked after it, so all are, unless they are to be kept.
    """
    if any((folder / name).exists() for name in (SAMPLES, DATABASE)):
        raise UserError(
            f"{folder} holds data already. Stop the service and move it away, or restore into another folder."
        )
    make_data_folder(folder)
    with TemporaryDirectory(dir=folder, prefix=".restore-") as scratch:
        try:
            with zipfile.ZipFile(archive) as packed:
                if DATABASE not in packed.namelist() or not any(n.startswith(f"{SAMPLES}/") for n in packed.namelist()):
                    raise UserError(f"{archive} is no troughwatch backup. Name a file that `troughwatch backup` wrote.")
                _check_size(archive, sum(member.file_size for member in packed.infolist()), folder)
                packed.extractall(scratch)
        except (zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise UserError(f"{archive} is damaged or cut short ({error}). Use another backup.") from error
        unpacked = DataFolder(Path(scratch), way_back=False)  # refuses a newer format
        files = kept_files(unpacked.database)
        revoked = [] if keep_tokens else [token.name for token in unpacked.tokens.tokens() if not token.revoked_at]
        for name in revoked:
            unpacked.tokens.revoke(name, by)
        for name, content in files.items():
            if PurePath(name).name != name or ((folder / name).exists() and (folder / name).read_bytes() != content):
                raise UserError(f"The backup's {name} cannot go into {folder}. Move a file of that name away first.")
            Path(scratch, name).write_bytes(content)
        for path in Path(scratch).rglob("*"):
            sync(path)
        for name in (*files, SAMPLES, DATABASE):
            shutil.move(Path(scratch, name), folder / name)
    give_own_group(folder)
    sync(folder)
    return _Restored(list(files), revoked)


def _check_size(archive: Path, unpacked_bytes: int, folder: Path) -> None:
    if unpacked_bytes > max(PACKING_CHECKED_FROM_BYTES, MAX_PACKING * archive.stat().st_size):
        raise UserError(
            f"{archive} unpacks to more than {MAX_PACKING} times its size, which no backup does. Use another backup."
        )
    if unpacked_bytes > shutil.disk_usage(folder).free:
        raise UserError(f"{archive} needs {unpacked_bytes >> 20:,} MB, and {folder} has less. Make room.")
