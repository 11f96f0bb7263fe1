"""Which encoding a file's bytes are in."""

import codecs
import re

WESTERN = "cp1252"
CODE_PAGES = ["gb18030", "cp1256", WESTERN]  # of Chinese, Arabic and Western Windows
SAMPLE_BYTES = 200_000


def wide_encoding(head: bytes) -> str | None:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    even, odd = (head[start:400:2].count(0) / max(len(head[start:400:2]), 1) for start in (0, 1))
    return "utf-16-le" if odd > 0.5 > even else "utf-16-be" if even > 0.5 > odd else None


class Decoder:
    """Turns one file's blocks into UTF-8. `guessed` is the code page, once bytes that are no UTF-8 have needed one."""

    def __init__(self, encoding: str | None = None) -> None:
        self.encoding = encoding
        self.guessed: str | None = None
        self.holes = 0  # blocks with a run of NULs

    def as_utf8(self, data: bytes) -> bytes:
        if data.isascii():
            return data
        try:
            data.decode()
        except UnicodeDecodeError:
            if not self.encoding:
                self.guessed = self.guessed or _code_page(data)
            return data.decode(self.encoding or self.guessed or WESTERN, errors="replace").encode()
        return data.replace(codecs.BOM_UTF8, b"")


def _code_page(data: bytes) -> str:
    """Western text has its accents singly, beside plain letters. Only other text is worth a detector's guess."""
    first = re.search(rb"[\x80-\xff]", data)
    start = data.rfind(b"\n", 0, first.start() if first else 0) + 1
    sample = b"\n".join(line for line in data[start : start + SAMPLE_BYTES].splitlines()[:200] if not line.isascii())
    accents = re.findall(
        rb"(?<=[A-Za-z])[\x80-\xff](?![\x80-\xff])|(?<![\x80-\xff])[\x80-\xff](?=[ A-Za-z0-9])", sample
    )
    if 2 * len(accents) >= sum(byte > 127 for byte in sample):
        return WESTERN
    from charset_normalizer import from_bytes

    likeliest = from_bytes(sample, cp_isolation=CODE_PAGES, threshold=0.5).best()
    return likeliest.encoding if likeliest else WESTERN
