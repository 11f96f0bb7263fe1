"""A file's bytes as UTF-8."""

import codecs

WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-8")  # in UTF-8, NULs are the holes of a power cut
CODE_PAGES = ("gb18030", "cp1256", "cp1252")  # of Chinese, Arabic and Western Windows


def likeliest_encoding(data: bytes, among: tuple[str, ...]) -> str:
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
                self.guessed = likeliest_encoding(foreign, CODE_PAGES)
            return lines.decode(self.encoding or str(self.guessed), errors="replace").encode()
