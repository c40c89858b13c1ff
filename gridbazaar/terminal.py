"""Keeps the control characters of users' files from the terminal, which would obey them."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import TextIO

# All of C0 and C1 but the tab and the newline, and the marks that reorder or break a line.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """With each control character spelt out, like \\x1b."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class _Escaping(io.TextIOBase):
    def __init__(self, stream: TextIO) -> None:
        self.stream = stream

    def write(self, text: str) -> int:
        self.stream.write(printable(text))
        return len(text)

    def flush(self) -> None:
        if not self.stream.closed:
            self.stream.flush()

    def fileno(self) -> int:
        return self.stream.fileno()


@contextmanager
def escaping() -> Iterator[None]:
    """Whatever is printed inside, by us or by a library, is made printable."""
    with redirect_stdout(_Escaping(sys.stdout)), redirect_stderr(_Escaping(sys.stderr)):
        yield


def unescaped(stream: TextIO) -> TextIO:
    """For a progress bar, which is drawn with control characters of its own."""
    return unescaped(stream.stream) if isinstance(stream, _Escaping) else stream
