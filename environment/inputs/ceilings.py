"""The largest inputs that are accepted. They are far above real use, and catch slips."""

import zipfile
from pathlib import Path

from gridbazaar.environment.errors import InputError

MOST_FILE_MB = 500
MOST_CELLS = 50_000_000
MOST_AGENTS = 5_000_000
MOST_BUSES = 50_000
MOST_ROUNDS = 1_000_000


def refuse_above(most: int, count: int, what: str) -> None:
    if count > most:
        raise InputError(f"{count:,} {what} is over the limit of {most:,}. Use fewer.")


def refuse_huge_file(path: Path) -> None:
    """A workbook counts by its unpacked size."""
    try:
        size = path.stat().st_size
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = max(size, sum(entry.file_size for entry in archive.infolist()))
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return  # its reader says what is wrong
    if size > MOST_FILE_MB * 1e6:
        raise InputError(
            f"holds {size / 1e6:,.0f} MB, over the limit of {MOST_FILE_MB} MB. "
            "Cut it down to what the run needs."
        )
