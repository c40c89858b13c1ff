"""What a study yields: tables, figures, and the paper's claims with a verdict on each."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from gridbazaar.analysis.report.scene import Section
from gridbazaar.analysis.run import Run

EXACT_SHARE, TREND_FACTOR = 0.03, 1.5
THIN = {"record.skip": ["bids", "messages", "ledger", "history"]}


@dataclass(frozen=True)
class Table:
    """`standing` is "ours" where the paper has nothing to set beside it."""

    title: str
    standing: Literal["exact", "trend", "ours"]
    header: Sequence[object]
    rows: Sequence[Sequence[object]]

    def markdown(self) -> str:
        lines = [f"| {' | '.join(map(str, cells))} |" for cells in (self.header, *self.rows)]
        return "\n".join([lines[0], "|---" * len(self.header) + "|", *lines[1:]])


@dataclass(frozen=True)
class Claim:
    """An exact one follows from published inputs. `at_most` makes the published figure a bound."""

    what: str
    ours: float
    published: float
    standing: Literal["exact", "trend"] = "trend"
    at_most: bool = False

    @property
    def holds(self) -> bool:
        if self.at_most:
            return bool(self.ours <= self.published)
        if self.standing == "exact":
            return bool(abs(self.ours - self.published) <= EXACT_SHARE * abs(self.published))
        return bool(1 / TREND_FACTOR <= self.ours / self.published <= TREND_FACTOR)


Simulate = Callable[[Mapping[str, Any]], Run]  # the study's bundled scenario, with overrides
Results = Iterator[Table | Claim | Section]


def beside(ours: Iterable[float], published: Iterable[float | None], *forms: str) -> list[str]:
    """Cells like "ours (published)". The last format serves for the rest."""
    return [
        f"{a:{form}}" + ("" if b is None else f" ({b:{form}})")
        for i, (a, b) in enumerate(zip(ours, published, strict=True))
        for form in [forms[min(i, len(forms) - 1)]]
    ]


def fall_percent(before: float, after: float) -> float:
    return 100 * (1 - after / before)
