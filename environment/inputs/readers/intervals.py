"""The span of time that each row of a table stands for."""

from contextlib import suppress

import numpy as np
import pandas as pd

from gridbazaar.environment.arrays import Bools, Floats, Ints
from gridbazaar.environment.clock import DAY_S
from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.readers.headers import edge_in_note
from gridbazaar.environment.inputs.readers.options import Options
from gridbazaar.environment.inputs.readers.publishers import Publisher
from gridbazaar.environment.inputs.readers.sheets import Sheet
from gridbazaar.environment.inputs.readers.times import HOUR_S, Times, breaks
from gridbazaar.environment.inputs.readers.timestamps import Stamps, instants_s

GAP = 1.9  # so many usual steps between two rows, or more, mean that one is missing


def which_edge(times: Times, sheet: Sheet, publisher: Publisher, options: Options) -> str:
    """A time is the start of its interval, unless the publisher, the key or the header says not."""
    known = publisher.edge
    if publisher.hourly_edge and not (times.stamps.wall_s % HOUR_S).any():
        known = publisher.hourly_edge
    if known and options.timestamps not in (None, known):
        raise InputError(
            f"is from {publisher.name}, whose convention is known. Remove the `timestamps` key."
        )
    noted = (edge_in_note(note.text) for note in sheet.notes[:200])
    edge = known or options.timestamps or times.edge or next(filter(None, noted), None)
    if edge is None and times.counted_s:
        raise InputError(
            f"'{sheet.header[times.columns[-1]]}' could count the hours by their start or their "
            'end. Set the `timestamps` key to "start" or "end".'
        )
    return "start" if times.ends else edge or "start"


def spans_s(
    times: Times, edge: str, lines: Ints, publisher: Publisher, filled: Bools
) -> tuple[Ints | slice, Floats, Floats]:
    """The rows in time order, and the starts and ends of their intervals, which do not overlap."""
    if edge == "end":
        marks_s = _ends_s(times, lines)
    else:
        marks_s = instants_s(times.stamps, lines, times.zone, times.repeated)
    in_order = (marks_s[1:] > marks_s[:-1]).all() and not np.isnan(marks_s[0])
    order = slice(None) if in_order else time_order(marks_s, filled, lines)
    marks_s = marks_s[order]
    if times.ends:
        lengths_s = _between_s(times.stamps, times.ends, lines)[order]
    elif times.counted_s or (publisher.hourly_edge and not (marks_s % HOUR_S).any()):
        lengths_s = np.full(marks_s.size, float(times.counted_s or HOUR_S))
    else:
        lengths_s = _lengths_s(marks_s, edge)
    starts_s = marks_s - lengths_s if edge == "end" else marks_s
    ends_s = np.add(starts_s, lengths_s, out=lengths_s)
    np.minimum(ends_s[:-1], starts_s[1:], out=ends_s[:-1])
    return order, starts_s, ends_s


def _lengths_s(marks_s: Floats, edge: str) -> Floats:
    """Each row lasts to its neighbour, or for the usual step if a gap lies between."""
    usual_s, lengths_s = usual_steps_s(marks_s), np.empty(marks_s.size)
    apart_s = lengths_s[1:] if edge == "end" else lengths_s[:-1]
    np.subtract(marks_s[1:], marks_s[:-1], out=apart_s)
    np.copyto(apart_s, usual_s, where=apart_s >= GAP * usual_s)
    last = 0 if edge == "end" else -1
    lengths_s[last] = usual_s[last]
    return lengths_s


def time_order(times_s: Floats, filled: Bools, lines: Ints) -> Ints:
    """The rows by time, without the empty ones of a skipped hour."""
    skipped = np.isnan(times_s)
    if (wrong := lines[skipped & (filled | skipped.all())]).size:
        raise InputError(
            f"line {wrong[0]}: the clocks skip its time. If the file keeps standard time "
            'all year, set `timezone` to a fixed zone, such as "Etc/GMT+5" for UTC-5.'
        )
    order = times_s.argsort(kind="stable")[: times_s.size - skipped.sum()]
    if (twice := np.flatnonzero(np.diff(times_s[order]) == 0)).size:
        first, second = lines[order[twice[0] : twice[0] + 2]]
        raise InputError(
            f"lines {first} and {second} have the same time. Keep one of them, or, if they are of "
            "different places, choose one with the `location` key."
        )
    return order


def usual_steps_s(times_s: Floats) -> Floats:
    """For each pair of neighbours among rising times, the step that the file has thereabouts.

    A step is one that comes four times running, or twice at either end of a file of hours or less.
    Rows between such runs keep the step before them.
    """
    apart_s = np.diff(times_s)
    if apart_s.size == 0:
        raise InputError("has only one time, so its interval is unknown. Give a number instead.")
    if (apart_s == apart_s[0]).all():
        return np.broadcast_to(apart_s[0], apart_s.shape)
    firsts = np.flatnonzero(np.append(True, apart_s[1:] != apart_s[:-1]))
    counts, steps_s = np.diff(firsts, append=apart_s.size), apart_s[firsts]
    steady = counts >= 4
    steady[[0, -1]] |= (counts[[0, -1]] >= 2) & (steps_s[[0, -1]] <= HOUR_S)
    least_s = apart_s.min()
    on_a_grid = not (apart_s % least_s).any() and 4 * (apart_s == least_s).sum() >= apart_s.size
    if not steady.any() or (not on_a_grid and 2 * counts[steady].sum() < apart_s.size):
        overall_s = least_s if on_a_grid else np.quantile(apart_s, 0.75, method="lower")
        return np.full(apart_s.size, overall_s)
    latest = np.maximum.accumulate(np.where(steady, np.arange(steady.size), steady.argmax()))
    return np.repeat(steps_s[latest], counts)


def describe_steps(steps_s: Floats) -> str:
    minutes = np.sort(pd.unique(steps_s)) / 60
    if minutes.size > 3:
        return f"{minutes[0]:g} to {minutes[-1]:g} minutes"
    return " or ".join(f"{each:g}" for each in minutes) + " minutes"


def _ends_s(times: Times, lines: Ints) -> Floats:
    """Around a clock change, an end may be a true time, a label like "hour ending 2", or a count.

    Each day takes the reading that leaves its intervals unbroken.
    """
    stamps = times.stamps
    if not np.isnan(stamps.offset_s).any():
        return stamps.wall_s - stamps.offset_s
    step_s = times.counted_s or min(float(usual_steps_s(np.unique(stamps.wall_s)).min()), HOUR_S)
    readings, failure = [], None
    for shift_s in (step_s, 0.0) if times.counted_s else (0.0, step_s):
        try:
            ends_s = instants_s(stamps.shifted(-shift_s), lines, times.zone, times.repeated)
            readings.append(ends_s + shift_s)
        except InputError as error:
            failure = error
    if failure and not readings:
        raise failure
    ends_s = readings[0].copy()
    for day in np.unique(stamps.wall_s[readings[0] != readings[-1]] // DAY_S):
        midnight_s = day * DAY_S
        rows = np.flatnonzero(np.abs(stamps.wall_s - midnight_s - DAY_S / 2) <= DAY_S)
        choices = [each[rows] for each in readings]
        if times.counted_s:
            with suppress(InputError):
                choices += _counted_s(times, rows, midnight_s, choices[0])
        ends_s[rows] = min(choices, key=breaks)
    return ends_s


def _counted_s(times: Times, rows: Ints, midnight_s: float, others_s: Floats) -> list[Floats]:
    """The ends if the day's periods are numbered straight through, to 23 or 25 hours."""
    edges = Stamps(midnight_s + np.array([0.0, DAY_S]), np.full(2, np.nan))
    start_s, end_s = instants_s(edges, rows[:1].repeat(2), times.zone)
    if np.isnan(end_s - start_s):
        return []
    since_s = times.stamps.wall_s[rows] - midnight_s
    wanted_s = np.arange(0, end_s - start_s, times.counted_s) + (times.counted_s or 0)
    for first in np.flatnonzero(since_s == wanted_s[0])[:1]:
        mine = slice(first, first + wanted_s.size)
        if np.array_equal(since_s[mine], wanted_s) and since_s[mine.stop :][:1].sum() != DAY_S:
            ends_s = others_s.copy()
            ends_s[mine] = start_s + wanted_s
            return [ends_s]
    return []


def _between_s(starts: Stamps, ends: Stamps, lines: Ints) -> Floats:
    """A local end can be an hour off at a clock change. A late one is cut by the next row."""
    lengths_s = ends.wall_s - starts.wall_s - np.nan_to_num(ends.offset_s - starts.offset_s)
    lengths_s += HOUR_S * (lengths_s <= 0)
    if (backwards := lines[lengths_s <= 0]).size:
        raise InputError(f"line {backwards[0]}: its interval ends before it starts.")
    # Some name an interval's last second or last minute, as in 00:00 to 00:59.
    return np.asarray(lengths_s + (lengths_s % 60 == 59) + 60 * (lengths_s % 900 == 840))
