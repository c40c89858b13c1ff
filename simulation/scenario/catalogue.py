"""The bundled scenarios. Light to import, so that `gridbazaar list` answers at once."""

from importlib import resources
from pathlib import Path


def bundled_scenarios() -> dict[str, Path]:
    folder = Path(str(resources.files("gridbazaar.runs")))
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def headline(path: Path) -> str:
    """A bundled scenario says what it is in its first line."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
