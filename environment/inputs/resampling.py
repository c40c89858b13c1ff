"""Means of a series over rounds of any length."""

import numpy as np

from gridbazaar.environment.arrays import Floats


def mean_of_steps(step_edges_s: Floats, values: Floats, edges_s: Floats) -> Floats:
    """Mean between `edges_s` of a series that holds each value between two `step_edges_s`."""
    cuts_s = _cuts_s(step_edges_s, edges_s)
    pieces = values[np.searchsorted(step_edges_s, cuts_s[:-1], side="right") - 1]
    return _mean_of_pieces(cuts_s, pieces, edges_s)


def mean_of_lines(times_s: Floats, values: Floats, edges_s: Floats) -> Floats:
    """Mean between `edges_s` of the straight lines that join the samples."""
    cuts_s = _cuts_s(times_s, edges_s)
    pieces = np.interp((cuts_s[:-1] + cuts_s[1:]) / 2, times_s, values)
    return _mean_of_pieces(cuts_s, pieces, edges_s)


def _cuts_s(times_s: Floats, edges_s: Floats) -> Floats:
    return np.union1d(edges_s, times_s[(times_s > edges_s[0]) & (times_s < edges_s[-1])])


def _mean_of_pieces(cuts_s: Floats, pieces: Floats, edges_s: Floats) -> Floats:
    # A round of one piece has a weight of exactly 1, so a held price keeps every digit.
    round_of = np.searchsorted(edges_s, cuts_s[:-1], side="right") - 1
    weights = np.diff(cuts_s) / np.diff(edges_s)[round_of]
    return np.bincount(round_of, pieces * weights).astype(np.float64)
