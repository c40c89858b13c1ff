"""The error for bad input, which the command line prints without a traceback."""

import difflib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the remedy."""


@contextmanager
def located(place: str, keys: Iterable[str] = ()) -> Iterator[None]:
    """Put `place`, a file or a table, in front of any `InputError` raised inside.

    An error that begins with one of the table's `keys` is joined to it with a dot.
    """
    try:
        yield
    except InputError as error:
        joint = "." if re.split("[:.]", str(error))[0] in keys else ": "
        raise InputError(f"{place}{joint}{error}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them if none is near."""
    names = list(choices)
    spelt = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), spelt, n=1)
    nearest = nearest or [name for name in spelt if word and name.startswith(word.lower())]
    if nearest:
        return f"Did you mean '{spelt[nearest[0]]}'?"
    return f"Choose from: {', '.join(names[:30])}{', ...' if len(names) > 30 else '.'}"
