"""Uploaded files, which wait in the data folder until they are imported."""

import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import BinaryIO

from ingest.errors import IngestError
from messages import Message, verbatim
from service.errors import UserError
from service.plant.drafting.draft import is_list

LONGEST_NAME = 120


class Uploads:
    def __init__(self, root: Path) -> None:
        self._root, self._exports, self._lists = root, root / "exports", root / "lists"

    @property
    def exports(self) -> list[Path]:
        return sorted(self._exports.glob("*"))

    @property
    def lists(self) -> list[Path]:
        """Of instruments."""
        return sorted(self._lists.glob("*"))

    def add(self, given_name: str, stream: BinaryIO) -> None:
        """A file that cannot be read is not kept, and none takes the place of another."""
        name = "".join(filter(str.isprintable, given_name)).replace("\\", "/").rpartition("/")[2]
        name = name.encode()[-LONGEST_NAME:].decode(errors="ignore").lstrip(". ") or "export"
        self._root.mkdir(0o700, exist_ok=True)
        with TemporaryDirectory(dir=self._root) as scratch:
            with (file := Path(scratch, name)).open("wb") as kept:
                shutil.copyfileobj(stream, kept)
            try:
                folder = self._lists if is_list(file) else self._exports
            except IngestError as error:
                raise UserError(verbatim(str(error)).with_texts(lambda _, text: _without(scratch, text))) from error
            folder.mkdir(exist_ok=True)
            while (folder / name).exists():
                name = f"_{name}"
            file.rename(folder / name)

    def remove(self, files: list[Path]) -> None:
        for file in files:
            file.unlink(missing_ok=True)

    def without_folders(self, message: str) -> str:
        """Users know their files by name."""

        def shortened(_: str, text: str) -> str:
            for folder in (self._exports, self._lists):
                text = Message("The upload") if text == str(folder) else _without(folder, text)
            return text

        return verbatim(message).with_texts(shortened)


def _without(folder: Path | str, text: str) -> str:
    return text.replace(f"{folder}{os.sep}", "") if str(folder) in text else text
