"""Numbers as they are written in different countries."""

import re
from collections.abc import Sequence

import numpy as np

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_THOUSANDS_OR_DECIMAL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = {"", "-", "na", "n/a", "#n/a", "n/e", "nan", "null", "none"}


def looks_numeric(text: str) -> bool:
    return bool(
        re.fullmatch(r"[-+−$€£]*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s?[$€£%]?", text, re.IGNORECASE)
    )


def parse_numbers(
    texts: Sequence[str], lines: Ints, delimiter: str, decimal: str | None = None
) -> Floats:
    """One column, whose decimal mark is found from all of it. A missing value is NaN."""
    cleaned = [text.replace("−", "-") for text in texts]
    decimal = decimal or _decimal_mark(cleaned, delimiter)
    apart = rf"[{',' if decimal == '.' else '.'}'\s]"
    grouped = re.compile(rf"[-+]?\d{{1,3}}({apart}\d{{3}})+([{decimal}]\d*)?")
    values = np.full(len(texts), np.nan)
    for i, text in enumerate(cleaned):
        if text.lower() in _MISSING:
            continue
        if grouped.fullmatch(text):
            text = re.sub(apart, "", text)
        elif decimal == "," and "." in text:
            text = ""
        text = text.replace(decimal, ".")
        if not (_NUMBER.fullmatch(text) and np.isfinite(float(text))):
            raise InputError(
                f"line {lines[i]}: '{texts[i]}' is not a number. Write it like -12{decimal}5."
            )
        values[i] = float(text)
    return values


def _decimal_mark(texts: Sequence[str], delimiter: str) -> str:
    marked = [text for text in texts if "," in text or "." in text]
    telling = [text for text in marked if not _THOUSANDS_OR_DECIMAL.fullmatch(text)]
    if marked and not telling and (delimiter == ";" or any("," in text for text in marked)):
        raise InputError(
            f"'{marked[0]}' could hold a decimal mark or a thousands separator. "
            'Set the `decimal` key to "." or ",".'
        )
    return "," if telling and all(text.rfind(",") > text.rfind(".") for text in telling) else "."
