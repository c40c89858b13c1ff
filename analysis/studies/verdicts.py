"""A paper's claims, each judged on its mean over the seeds: by direction, and then by size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridbazaar.analysis.studies.results import Cause, Claim, Table


def judged(by_seed: Sequence[Sequence[Claim]]) -> pd.DataFrame:
    """A row for each claim."""
    trials = list(zip(*by_seed, strict=True))
    means = [replace(each[0], ours=float(np.mean([c.ours for c in each]))) for each in trials]
    rows = []
    for claim, each in zip(means, trials, strict=True):
        costs = [c.discomfort[0] for c in each if c.discomfort]
        rows.append(
            {
                "what": claim.what,
                "ours": claim.ours,
                "published": claim.published,
                "standing": claim.standing,
                "at_most": claim.at_most,
                "verdict": _word(claim.holds),
                "direction": _word(claim.points_the_same_way and _in_order(claim, means)),
                "lowest": min(c.ours for c in each),
                "highest": max(c.ours for c in each),
                "seeds": len(each),
                "discomfort": np.mean(costs) if costs else np.nan,
                "discomfort_unit": claim.discomfort[1] if claim.discomfort else "",
                "undecided": claim.undecided,
            }
        )
    return pd.DataFrame(rows)


def verdict_table(claims: pd.DataFrame) -> Table:
    rows = [
        [
            c.what,
            c.direction,
            c.verdict + " (undecided)" * bool(c.undecided),
            f"{c.ours:.4g}",
            "none" if c.lowest == c.highest else f"{c.lowest:.4g} to {c.highest:.4g}",
            f"{'at most ' * c.at_most}{c.published:.4g}",
            c.standing,
            f"{c.discomfort:.3g} {c.discomfort_unit}" if c.discomfort_unit else "",
        ]
        for c in claims.itertuples()
    ]
    header = ["Claim", "Direction", "Size", "Ours", "Spread", "Published", "Kind", "Discomfort"]
    return Table("Claims", "trend", header, rows)


def cause_table(claims: pd.DataFrame, causes: Sequence[Cause]) -> Table:
    """Each claim that misses or is undecided, with what is known of why."""
    rows = []
    for c in claims.itertuples():
        own = [cause for cause in causes if cause.what == c.what]
        if c.undecided:
            rows.append([c.what, c.undecided, "", "the paper cannot decide it"])
        elif not own and "MISS" in (c.verdict, c.direction):
            rows.append([c.what, "", "", "no cause is known"])
        for cause in own:
            if cause.ours is None:
                rows.append([c.what, cause.change, "", "only supposed"])
                continue
            closes = Claim(c.what, cause.ours, c.published, c.standing, c.at_most).holds
            outcome = "closes the gap" if closes else "does not close the gap"
            rows.append([c.what, cause.change, f"{cause.ours:.4g}", outcome])
    return Table("Misses and their causes", "ours", ["Claim", "Change", "Then", "Outcome"], rows)


def tally(claims: pd.DataFrame) -> str:
    exact, trends = (claims[claims.standing == kind] for kind in ("exact", "trend"))
    return (
        f"Of {len(trends)} trends, {(trends.direction == 'agrees').sum()} agree in direction and "
        f"order, and {(trends.verdict == 'agrees').sum()} in size; the papers cannot decide "
        f"{(trends.undecided != '').sum()} of the {len(trends)}. "
        f"Of {len(exact)} exact figures, {(exact.verdict == 'agrees').sum()} agree."
    )


def _in_order(claim: Claim, claims: Sequence[Claim]) -> bool:
    others = (each for each in claims if claim.series and each.series == claim.series)
    return all(
        np.sign(each.ours - claim.ours) == np.sign(each.published - claim.published)
        for each in others
        if each.published != claim.published
    )


def _word(agrees: bool) -> str:
    return "agrees" if agrees else "MISS"
