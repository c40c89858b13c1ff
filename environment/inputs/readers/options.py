"""What a scenario can say about a file that does not say it itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    column: str | None = None
    location: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    timestamps: str | None = None
    fill_gaps: str | None = None
    unit: str | None = None
