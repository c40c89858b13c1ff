"""What the audit's checks found."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass
class Finding:
    """One check over the whole run. `first` says where it first failed."""

    name: str
    unit: str
    checked: int = 0
    failed: int = 0
    worst: float = 0.0
    first: str = ""


@dataclass
class Findings:
    checks: dict[str, Finding] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @property
    def passed(self) -> bool:
        return not any(finding.failed for finding in self.checks.values())

    def check(
        self, name: str, where: pd.DataFrame, error: ArrayLike, allowed: ArrayLike, unit: str = ""
    ) -> None:
        """Each row of `where` names one case. An error that is NaN fails."""
        size = np.abs(np.asarray(error, dtype=float)).reshape(-1)
        if size.size == 0:
            return
        finding = self.checks.setdefault(name, Finding(name, unit))
        bad = ~(size <= np.asarray(allowed))
        finding.checked += size.size
        finding.failed += int(bad.sum())
        finding.worst = float(np.max(size, initial=finding.worst, where=~np.isnan(size)))
        if bad.any() and not finding.first:
            row = int(bad.argmax())
            place = ", ".join(f"{column} {where[column].iloc[row]}" for column in where)
            amount = (
                "a value is missing" if np.isnan(size[row]) else f"off by {size[row]:.4g} {unit}"
            )
            finding.first = f"{place}: {amount}".strip()

    def describe(self) -> str:
        width = max((len(name) for name in self.checks), default=0)
        lines = []
        for finding in self.checks.values():
            detail = f"{finding.checked:,} checked"
            if finding.failed:
                detail = f"{finding.failed:,} of {finding.checked:,} fail, first at {finding.first}"
            elif finding.unit:
                detail += f", worst {finding.worst:.1e} {finding.unit}"
            lines.append(
                f"{'FAIL' if finding.failed else 'ok  '}  {finding.name:<{width}}  {detail}"
            )
        lines += [f"note  {note}" for note in self.notes]
        return "\n".join([*lines, "Audit passed." if self.passed else "Audit FAILED."])
