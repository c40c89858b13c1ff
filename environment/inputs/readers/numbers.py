"""Numbers as they are written in different countries."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.environment.arrays import Floats, Ints
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.texts import Texts, matching, replaced

_SPACE = " \t\u00a0\u2009\u202f"
NUMERIC = rf"[-+−$€£]*[.,]?\d[\d.,'’{_SPACE}]*(e[-+]?\d+)?[{_SPACE}]?[$€£%]?"  # noqa: RUF001
MISSING = r"|-|--|na|n/a|#n/a|#nv|n/e|nan|null|none"
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?"
_THOUSANDS_OR_DECIMAL = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"


def looks_numeric(text: str) -> bool:
    return len(text) < 400 and bool(re.fullmatch(NUMERIC, text, re.IGNORECASE))


def parse_numbers(texts: Texts, lines: Ints, delimiter: str, decimal: str | None = None) -> Floats:
    """One column, whose decimal mark is found from all of it. A missing value is NaN."""
    missing, cleaned = matching(texts, MISSING), texts
    if not (missing | matching(texts, r"[-+\d.,e]+")).all():
        cleaned = replaced(pc.replace_substring(texts, "−", "-"), r"^(-?)[$€£] ?|\s?[$€£]$", r"\1")
    decimal = decimal or _decimal_mark(cleaned, delimiter)
    apart = f"[{',' if decimal == '.' else '.'}'’{_SPACE}]"  # noqa: RUF001
    grouped = matching(cleaned, rf"[-+]?\d{{1,3}}({apart}\d{{3}})+([{decimal}]\d*)?")
    if grouped.any():
        cleaned = pc.if_else(grouped, replaced(cleaned, apart, ""), cleaned)
    sound = matching(cleaned, _NUMBER.replace(r"\.", f"[{decimal}]"))
    values = np.full(len(texts), np.nan)
    digits = cleaned if sound.all() else cleaned.filter(sound)
    digits = pc.utf8_ltrim(
        pc.replace_substring(digits, ",", ".") if decimal == "," else digits, "+"
    )
    values[sound] = digits.cast(pa.float64()).to_numpy()
    if (bad := np.flatnonzero(~missing & ~(np.abs(values) < 1e100))).size:
        raise InputError(
            f"line {lines[bad[0]]}: '{texts[bad[0]].as_py()[:60]}' is not a number. "
            f"Write it like -12{decimal}5."
        )
    return values


def _decimal_mark(texts: Texts, delimiter: str) -> str:
    if delimiter != ";" and not pc.any(pc.match_substring(texts, ",")).as_py():
        return "."
    marked = texts.filter(matching(texts, ".*[.,].*"))
    telling = marked.filter(~matching(marked, _THOUSANDS_OR_DECIMAL))
    if len(marked) and not len(telling) and (delimiter == ";" or matching(marked, ".*,.*").any()):
        raise InputError(
            f"'{marked[0]}' could hold a decimal mark or a thousands separator. "
            'Set the `decimal` key to "." or ",".'
        )
    return "," if len(telling) and matching(telling, r".*,[^.]*").all() else "."
