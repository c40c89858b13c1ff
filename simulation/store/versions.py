"""What identifies the software that made a result."""

import hashlib
import platform
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from gridbazaar._version import __version__
from gridbazaar.environment.grid.networks import SIMBENCH, is_opendss

_LAYERS = ("environment", "kernel", "markets", "agents", "simulation", "analysis")
_LIBRARIES = (
    *("mesa", "numpy", "scipy", "pandas", "pandapower", "pvlib"),
    *("daqp", "highspy", "cvxpy", "clarabel", "pyscipopt"),
)


def source_digest() -> str:
    """A digest of our code and data on disk, since many edits share one version number."""
    digest = hashlib.sha256()
    for layer in _LAYERS:
        spec = find_spec(f"gridbazaar.{layer}")
        assert spec is not None
        assert spec.origin is not None
        root = Path(spec.origin).parent
        files = {
            path.relative_to(root).as_posix(): path
            for pattern in ("[!.]*.py", "*.csv", "*.dss", "*.toml", "*.json")
            for path in root.rglob(pattern)
        }
        for name in sorted(files):
            content = files[name].read_bytes().replace(b"\r\n", b"\n")
            digest.update(f"{layer}/{name} {len(content)}\n".encode() + content)
    return digest.hexdigest()[:16]


def library_versions(grid_source: str) -> dict[str, str]:
    extra = ["simbench"] if grid_source.startswith(SIMBENCH) and find_spec("simbench") else []
    extra += ["dss-python"] if is_opendss(grid_source) and find_spec("dss") else []
    return {library: version(library) for library in (*_LIBRARIES, *extra)}


def versions(grid_source: str) -> dict[str, str]:
    ours = {"gridbazaar": __version__, "gridbazaar_source": source_digest()}
    return ours | {"python": platform.python_version()} | library_versions(grid_source)
