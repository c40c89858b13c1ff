"""Columns of text, kept in Arrow: a Python string for each cell would take ten times the memory.

Patterns here are RE2's, which has no look-around, and they ignore case.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridbazaar.environment.arrays import Bools, Ints

Texts = Any  # a pyarrow.StringArray without nulls


@contextmanager
def sparing_memory() -> Iterator[None]:
    """Arrow's usual allocator keeps what is freed, which doubles the peak for a large file."""
    usual = pa.default_memory_pool()
    pa.set_memory_pool(pa.system_memory_pool())
    try:
        yield
    finally:
        pa.set_memory_pool(usual)


def texts_of(strings: Iterable[str]) -> Texts:
    return pa.array(strings, pa.string())


def matching(texts: Texts, pattern: str) -> Bools:
    """Which of them match as a whole."""
    found = pc.match_substring_regex(texts, f"(?is)^(?:{pattern})$")
    return np.array(found.to_numpy(zero_copy_only=False), dtype=bool)


def replaced(texts: Texts, pattern: str, replacement: str) -> Texts:
    return pc.replace_substring_regex(texts, f"(?is){pattern}", replacement)


def distinct(texts: Texts) -> tuple[list[str], Ints]:
    """The different texts in the order of their first rows, and which of them each row holds."""
    encoded = texts.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def split_before(texts: Texts, pattern: str) -> tuple[Texts, Texts]:
    """Each text up to the first match, and from it on."""
    places = pc.find_substring_regex(texts, f"(?i){pattern}").to_numpy()
    data = texts.buffers()[2] or pa.py_buffer(b"")
    edges = np.frombuffer(texts.buffers()[1], np.int32)[texts.offset :][: len(texts) + 1]
    cuts = np.repeat(edges, 2)[:-1]
    cuts[1::2] = np.where(places < 0, edges[1:], edges[:-1] + places)
    halves = pa.StringArray.from_buffers(2 * len(texts), pa.py_buffer(cuts), data)
    firsts = np.arange(0, len(halves), 2, dtype=np.int32)
    return halves.take(firsts), halves.take(firsts + 1)
