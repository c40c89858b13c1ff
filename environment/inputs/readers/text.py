"""The one place where a user's text file becomes a string."""

import codecs
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import refuse_huge_file

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text, with plain newlines, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return "".join(read_blocks(path))


def read_blocks(path: Path) -> Iterator[str]:
    """The same in blocks of whole lines, which if possible do not end within quotes."""
    with path.open(encoding=_encoding(path)) as file:
        while block := file.read(1 << 20) + file.readline():
            if block.count('"') % 2:
                for line in islice(file, 1000):
                    block += line
                    if line.count('"') % 2:
                        break
            yield block.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def first_bytes(path: Path, count: int) -> bytes:
    refuse_huge_file(path)
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None


def _encoding(path: Path) -> str:
    start = first_bytes(path, 4)
    encodings = [name for mark, name in _MARKS if start.startswith(mark)][:1]
    if not encodings and b"\0" in start[:2]:
        encodings = ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            with path.open(encoding=encoding) as file:
                if not any("\0" in part for part in iter(lambda: file.read(1 << 20), "")):
                    return encoding
        except UnicodeError:
            continue
    raise InputError("is not a text file. Save it as UTF-8 text.")
