"""Decodes bytes to text. No other module knows about encodings and line ends."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import charset_normalizer

from tinyml_smolk.errors import InputError

BLOCK_CHARACTERS = 2**19
MAX_LINE_CHARACTERS = 2**27

# UTF-32 first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Full-width forms become ASCII. Dropped: byte-order marks of joined files, DOS's end mark, a power cut's padding.
_PLAIN_CHARACTERS = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | dict.fromkeys((0xFEFF, 0x1A, 0))
_NOT_TEXT = {
    b"PK\x03\x04": ("a zip archive or a spreadsheet", "Unpack it, or save the sheet as CSV."),
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "Save the sheet as .xlsx or CSV."),
    b"7z\xbc\xaf": ("a 7z archive", "Unpack it first."),
    b"\xfd7zXZ": ("compressed with xz", "Unpack it first."),
    b"BZh9": ("compressed with bzip2", "Unpack it first."),
    b"\x1f\x8b": ("compressed", "Unpack it first."),
}


def open_decoded(path: Path) -> TextIO:
    return path.open(encoding=_encoding(path), errors="replace")


def text_blocks(path: Path) -> Iterator[str]:
    """Yield the file in pieces of whole lines, each line ending in a line feed."""
    with open_decoded(path) as file:
        while block := file.read(BLOCK_CHARACTERS):
            rest = file.readline(MAX_LINE_CHARACTERS)
            if len(rest) == MAX_LINE_CHARACTERS:
                raise InputError(f"{path} has a line of over {len(rest):,} characters.", "Write one sample a line.")
            block += rest
            if not block.isascii() or "\x00" in block or "\x1a" in block:
                block = block.translate(_PLAIN_CHARACTERS)
            yield block if block.endswith("\n") else block + "\n"


def estimated_lines(path: Path) -> float:
    with path.open("rb") as file:
        head = file.read(BLOCK_CHARACTERS)
    return max(head.count(b"\n"), head.count(b"\r")) * path.stat().st_size / max(1, len(head))


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(2**16)
    for start, (what, cure) in _NOT_TEXT.items():
        if head.startswith(start):
            raise InputError(f"{path} is {what}.", cure)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(
            f"{path} is neither text nor a format that can be read.", "Give CSV, JSON, .xlsx, .npy, .mat, WFDB or EDF."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head)
    return "utf-8"


def _code_page(head: bytes) -> str:
    """Guess a file's code page. Digits are the same in all of them, so a wrong guess can only garble a name."""
    if not re.search(rb"[\x80-\xff]{3}", head):  # lone accents and signs: a Western page
        return "cp1252"
    worded = b"\n".join(line for line in head.splitlines() if not line.isascii())
    guess = charset_normalizer.from_bytes(worded, cp_isolation=["cp1251", "cp932", "gb18030", "cp949", "big5"]).best()
    return guess.encoding if guess else "cp1252"
