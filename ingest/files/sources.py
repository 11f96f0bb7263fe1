"""Opens what a user names: files, folders, Delta tables, gzip and zip. The content decides, never the name."""

import codecs
import gzip
import io
import json
import logging
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal, cast
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from ingest.errors import IngestError, LoginRefusedError, NeedsSettingError
from ingest.labels import Hint, hint_of
from messages import Message, joined

# A file's bytes as UTF-8.

WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-8")  # in UTF-8, NULs are the holes of a power cut
CODE_PAGES = ("gb18030", "cp1256", "cp1252")  # of Chinese, Arabic and Western Windows


def _likeliest_encoding(data: bytes, among: tuple[str, ...]) -> str:
    import chardet  # most files are UTF-8, and can spare its start

    return codecs.lookup(
        chardet.detect(data, include_encodings=among, no_match_encoding=among[-1])["encoding"] or "utf-8"
    ).name


class Decoder:
    """Of one file. `guessed` is its code page, once bytes that are no UTF-8 have needed one and none was stated."""

    def __init__(self, encoding: str | None = None) -> None:
        self.encoding = encoding
        self.guessed: str | None = None
        self.holes = 0  # blocks with a run of NULs

    def as_utf8(self, lines: bytes) -> bytes:
        if lines.isascii():
            return lines
        try:
            return lines.decode().replace("\ufeff", "").encode()
        except UnicodeDecodeError:
            if not (self.encoding or self.guessed):
                foreign = b"\n".join(line for line in lines.splitlines() if not line.isascii())
                self.guessed = _likeliest_encoding(foreign, CODE_PAGES)
            return lines.decode(self.encoding or str(self.guessed), errors="replace").encode()


# A Delta table's folder. It keeps replaced and deleted files too, so only its log says which ones count.

LOG = "_delta_log"
_EXPORT = Message("Export the table as plain Parquet or CSV.")


def _current_files(table: Path) -> list[Path]:
    """Those of the newest version."""
    current: dict[str, dict[str, Any]] = {}
    settings: dict[str, str] = {}
    try:
        for actions in _versions(table / LOG):
            for action in actions:
                settings = dict(action["metaData"].get("configuration") or {}) if action.get("metaData") else settings
                current.pop((action.get("remove") or {}).get("path", ""), None)
            current |= {action["add"]["path"]: action["add"] for action in actions if action.get("add")}
    except (json.JSONDecodeError, KeyError, AttributeError, TypeError) as error:
        raise IngestError(Message("its Delta log is damaged ({error}). Copy the table again.", error=error)) from error
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise IngestError(
            Message("this Delta table maps its columns to other names, which is not read. {export}", export=_EXPORT)
        )
    if any(added.get("deletionVector") for added in current.values()):
        raise IngestError(
            Message("this Delta table has deletion vectors, which are not read. {export}", export=_EXPORT)
        )
    files = [table / unquote(path) for path in sorted(current)]
    for file in files:
        if not (file.is_file() and file.resolve().is_relative_to(table.resolve())):
            raise IngestError(
                Message(
                    "its Delta log names {file_name}, which is not in its folder. Copy the whole table.",
                    file_name=file.name,
                )
            )
    return files


def _versions(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last checkpoint, and of each commit since."""
    checkpoints = _numbered(log, r"checkpoint(\.\d{10}\.\d{10})?\.parquet")
    commits = _numbered(log, "json")
    start = max(checkpoints, default=-1)
    for part in checkpoints.get(start, ()):
        rows = pq.read_table(part).to_pylist()
        if any(row.get("sidecar") for row in rows):
            raise IngestError(
                Message(
                    "this Delta table has checkpoints with sidecar files, which are not read. {export}", export=_EXPORT
                )
            )
        yield [row | {"remove": None} for row in rows]
    for version in range(start + 1, max([*commits, start, 0]) + 1):
        if version not in commits:
            raise IngestError(Message("its Delta log lacks version {version}. Copy the whole table.", version=version))
        yield [json.loads(line) for line in commits[version][0].read_text(encoding="utf-8").splitlines() if line]


def _numbered(log: Path, ending: str) -> dict[int, list[Path]]:
    found: dict[int, list[Path]] = {}
    for path in sorted(log.iterdir()):
        if name := re.fullmatch(rf"(\d{{20}})\.{ending}", path.name):
            found.setdefault(int(name[1]), []).append(path)
    return found


# Opens what a user names: files, folders, gzip and zip. The content decides, never the ending.

MAX_UNPACKED_BYTES = 64 << 30
MAX_PACKING, PACKING_CHECKED_FROM_BYTES = 300, 64 << 20  # exports pack 5 to 50 times
MAX_LINE_BYTES = 4 << 20
MAX_NESTING = 3
MAX_MEMBERS = 10_000  # of an archive: a file a tag for 2,000 loops
BLOCK_BYTES = 16 << 20
DATA_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".xlsx", ".json", ".jsonl", ".ndjson", ".parquet", ".gz", ".zip")

_NULS = re.compile(rb"\0{4,}")


@dataclass(frozen=True)
class Source:
    """One table or document. `packed_bytes` is its size on disk."""

    name: str
    kind: Literal["parquet", "workbook", "text"]
    open: Callable[[], IO[bytes]]
    packed_bytes: int

    @property
    def title(self) -> str:
        """Its name without folder and endings; or the tag that a folder such as `tag=NW01_TA` names."""
        for key, equals, value in (folder.partition("=") for folder in Path(self.name).parts[-2::-1]):
            if equals and hint_of(key) == Hint("tag"):
                return unquote(value)
        title = Path(self.name).name
        while title.lower().endswith(DATA_ENDINGS):
            title = title.rpartition(".")[0]
        return title


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Gives every failure to read the file's name, and a remedy."""
    try:
        yield
    except IngestError as error:
        text = error.question if isinstance(error, NeedsSettingError) else str(error)
        if not text.startswith(name):
            text = joined([name, text], ", " if text.startswith(("line ", "row ", "sheet ")) else ": ")
        if isinstance(error, NeedsSettingError):
            raise type(error)(text, *error.choices) from error
        raise (LoginRefusedError if isinstance(error, LoginRefusedError) else IngestError)(text) from error
    except MemoryError as error:
        raise IngestError(
            Message("{name}: there is not enough memory to read it. Export shorter periods.", name=name)
        ) from error
    except (FileNotFoundError, PermissionError) as error:
        raise IngestError(
            Message("{name}: {strerror}. Check the path and its rights.", name=name, strerror=error.strerror)
        ) from error
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, pa.ArrowException, UnicodeError) as error:
        raise IngestError(
            Message(
                "{name}: the file is damaged or cut short ({error}). Export or copy it again.", name=name, error=error
            )
        ) from error


def is_data(name: str) -> bool:
    parts = Path(name).parts
    return name.lower().endswith(DATA_ENDINGS) and not any(part.startswith((".", "~$", "__MACOSX")) for part in parts)


def files_in(paths: Iterable[Path]) -> tuple[list[Path], list[Path]]:
    """The files named or in the folders named, and those in the folders that are passed over."""
    files = []
    passed_over = []
    for path in paths:
        if not path.is_dir():
            files.append(path)
            continue
        inside = files_under(path)
        data = [file for file in inside if is_data(str(file.relative_to(path)))]
        if not data:
            raise IngestError(
                Message(
                    "{path}: the folder holds no file that ends in {data_endings}.",
                    path=path,
                    data_endings=", ".join(DATA_ENDINGS),
                )
            )
        files += data
        passed_over += sorted(set(inside) - set(data))
    return list(dict.fromkeys(files)), passed_over


def files_under(folder: Path, unreadable: list[Path] | None = None) -> list[Path]:
    """Of a Delta table, only the files that count. With `unreadable`, a subfolder that is so goes into that list."""
    if (folder / LOG).is_dir():
        with blaming(str(folder)):
            return _current_files(folder)
    entries = (entry for entry in sorted(folder.iterdir()) if not (entry.is_dir() and entry.is_symlink()))
    files = []
    for entry in entries:
        try:
            files += files_under(entry, unreadable) if entry.is_dir() else [entry] * entry.is_file()
        except (OSError, IngestError):
            if unreadable is None:
                raise
            unreadable.append(entry)
    return files


def sources_in(path: Path) -> Iterator[Source]:
    if not path.is_file():
        raise IngestError(Message("{path}: there is no such file. Check the path.", path=path))
    return sources_of(str(path), lambda: path.open("rb"), path.stat().st_size)


def sources_of(name: str, opener: Callable[[], IO[bytes]], size_bytes: int) -> Iterator[Source]:
    with blaming(name):
        for count, source in enumerate(_unpack(name, opener, size_bytes, 0)):
            if count == MAX_MEMBERS:
                raise _too_many_members()
            yield source


def _too_many_members() -> IngestError:
    return IngestError(
        Message(
            "the archive holds more than {max_members:,} files. Unpack it, or pack fewer in each.",
            max_members=MAX_MEMBERS,
        )
    )


def check_unpacked(unpacked_bytes: int, packed_bytes: int, most_bytes: int = MAX_UNPACKED_BYTES) -> None:
    if unpacked_bytes > most_bytes:
        raise IngestError(
            Message(
                "it holds more than {megabytes:,} MB. Export shorter periods, or use CSV.", megabytes=most_bytes >> 20
            )
        )
    if unpacked_bytes > max(PACKING_CHECKED_FROM_BYTES, MAX_PACKING * packed_bytes):
        raise IngestError(
            Message(
                "it unpacks to more than {max_packing} times its size. If it is an export, unpack it first.",
                max_packing=MAX_PACKING,
            )
        )


class _Gunzip(gzip.GzipFile):
    """Closes the stream beneath it too."""

    def __init__(self, opener: Callable[[], IO[bytes]]) -> None:
        super().__init__(fileobj=(beneath := opener()), mode="rb")
        self.myfileobj = beneath  # type: ignore[assignment]


def _unpack(name: str, opener: Callable[[], IO[bytes]], packed_bytes: int, depth: int) -> Iterator[Source]:
    if depth > MAX_NESTING:
        raise IngestError(
            Message("archives are nested more than {max_nesting} deep. Unpack it first.", max_nesting=MAX_NESTING)
        )
    with opener() as stream:
        magic = stream.read(4)
        if magic.startswith(b"\x1f\x8b"):
            yield from _unpack(name, lambda: cast(IO[bytes], _Gunzip(opener)), packed_bytes, depth + 1)
        elif magic in (b"PK\x03\x04", b"PK\x05\x06"):
            with zipfile.ZipFile(stream) as archive:
                yield from _members(name, archive, opener, packed_bytes, depth)
        elif magic == b"\xd0\xcf\x11\xe0":
            raise IngestError(Message("this is an old or a password-protected Excel file. Save it as .xlsx or CSV."))
        else:
            yield Source(name, "parquet" if magic == b"PAR1" else "text", opener, packed_bytes)


def _members(
    name: str, archive: zipfile.ZipFile, opener: Callable[[], IO[bytes]], packed_bytes: int, depth: int
) -> Iterator[Source]:
    if len(archive.infolist()) > MAX_MEMBERS:
        raise _too_many_members()
    check_unpacked(sum(member.file_size for member in archive.infolist()), packed_bytes)
    if "xl/workbook.xml" in archive.namelist():
        yield Source(name, "workbook", opener, packed_bytes)
        return
    if any(LOG in Path(member).parts for member in archive.namelist()):
        raise IngestError(Message("the archive holds a Delta table. Unpack it, and name its folder."))
    members = [member for member in archive.infolist() if is_data(member.filename)]
    if not members:
        raise IngestError(
            Message("the archive holds no file that ends in {data_endings}.", data_endings=", ".join(DATA_ENDINGS))
        )
    for member in members:
        if member.flag_bits & 1 or member.compress_type not in (
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
            zipfile.ZIP_BZIP2,
            zipfile.ZIP_LZMA,
        ):
            raise IngestError(
                Message("{filename} has a password or an unusual packing. Unpack it first.", filename=member.filename)
            )
        yield from _unpack(f"{name}/{member.filename}", partial(archive.open, member), member.compress_size, depth + 1)


def text_blocks(source: Source, narrow: Decoder, longest_line_bytes: int = MAX_LINE_BYTES) -> Iterator[bytes]:
    """The text as UTF-8 with \\n, in blocks of whole lines. Only the last may lack its line end."""
    with source.open() as stream:
        raw = stream.read(BLOCK_BYTES)
        rest = b""
        total_bytes = 0
        encoding = _likeliest_encoding(raw, WIDE) if b"\0" in raw[:4096] else "utf-8"
        decoder = None if encoding == "utf-8" else codecs.getincrementaldecoder(encoding)()
        start = _NULS.sub(b"", raw[:65536])[:4096]
        if (
            not decoder and (not start or sum(byte < 9 for byte in start) > 0.01 * len(start)) and raw
        ):  # control characters
            raise IngestError(Message("this is no text, Excel or Parquet file. Export the data as CSV."))
        while raw:
            check_unpacked(total_bytes := total_bytes + len(raw), source.packed_bytes)
            following = stream.read(BLOCK_BYTES)
            data = rest + (decoder.decode(raw, not following).encode() if decoder else raw)
            if b"\0\0\0\0" in data:
                data = _without_holes(data)
                narrow.holes = narrow.holes + 1
            if b"\r" in data:
                split_pair = b"\r" if following and data.endswith(b"\r") else b""
                data = data.removesuffix(split_pair).replace(b"\r\n", b"\n").replace(b"\r", b"\n") + split_pair
            _check_lines(data, longest_line_bytes)
            end = data.rfind(b"\n") + 1 if following else len(data)
            rest = data[end:]
            raw = following
            if end:
                yield narrow.as_utf8(data[:end])


def _without_holes(data: bytes) -> bytes:
    """A power cut leaves NULs for what was not yet on the disk. The line before them may end in half a number."""
    *cut, last = _NULS.split(data)
    return b"".join(part[: part.rfind(b"\n") + 1] for part in cut) + last


def _check_lines(data: bytes, longest_bytes: int) -> None:
    start = 0
    while len(data) - start > longest_bytes:
        start = data.rfind(b"\n", start, start + longest_bytes + 1) + 1
        if not start:
            raise IngestError(
                Message(
                    "a line is longer than {megabytes} MB. Export one row for each time or sample.",
                    megabytes=longest_bytes >> 20,
                )
            )


def read_text(path: Path) -> str:
    """A small file, in any encoding that an editor may have saved it in."""
    with blaming(str(path)):
        raw = path.read_bytes()
        decoder = Decoder()
        text = b"".join(text_blocks(Source(str(path), "text", lambda: io.BytesIO(raw), len(raw)), decoder)).decode()
    if decoder.guessed:
        logging.getLogger(__name__).warning(
            "%s is not UTF-8, so it is read as %s. If a name looks wrong, save it as UTF-8.", path, decoder.guessed
        )
    return text
