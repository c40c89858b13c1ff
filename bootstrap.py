"""Set up .venv with nothing but Python, then use it.

python bootstrap.py run lem     any gridbazaar command
python bootstrap.py test        the tests; further arguments go to pytest
python bootstrap.py lint        ruff, mypy and import-linter
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
SCRIPTS = VENV / ("Scripts" if os.name == "nt" else "bin")
LAYERS = ("environment", "kernel", "markets", "agents", "simulation", "analysis")


def call(tool: str, *arguments: object, cwd: "Path | None" = None) -> None:
    status = subprocess.call([str(SCRIPTS / tool), *map(str, arguments)], cwd=cwd)
    if status:
        sys.exit(status)


def install(dev: bool) -> None:
    """Install the tested versions, unless that was done since they last changed."""
    recipe = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    digest = hashlib.sha256(recipe + os.fsencode(ROOT)).hexdigest()
    stamp = VENV / "installed.txt"
    if stamp.exists() and stamp.read_text() in (f"{digest} True", f"{digest} {dev}"):
        return
    print("Installing into .venv, which takes a minute or two the first time.", file=sys.stderr)
    if shutil.which("pip", path=SCRIPTS) is None:
        try:
            venv.create(VENV, with_pip=True)
        except subprocess.CalledProcessError:
            sys.exit("This Python has no ensurepip. On Debian or Ubuntu, install python3-venv.")
    target = ".[dev]" if dev else "."
    call("python", "-m", "pip", "install", "-q", "-c", "constraints.txt", "-e", target, cwd=ROOT)
    stamp.write_text(f"{digest} {dev}")


def lint() -> None:
    call("ruff", "check", ".", cwd=ROOT)
    call("ruff", "format", "--check", ".", cwd=ROOT)
    # Static tools cannot follow the package-dir mapping, so they get a copy laid out as installed.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        shutil.copytree(ROOT / "gridbazaar", copy / "gridbazaar")
        for layer in LAYERS:
            shutil.copytree(ROOT / layer, copy / "gridbazaar" / layer)
        shutil.copy(ROOT / "pyproject.toml", copy)
        call("mypy", "--strict", "--cache-dir", ROOT / ".mypy_cache", "gridbazaar", cwd=copy)
        call("lint-imports", "--no-cache", cwd=copy)


def main(arguments: "list[str]") -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - this file is what an older Python meets first
        sys.exit("gridbazaar needs Python 3.11 or newer.")
    if not arguments:
        sys.exit(__doc__)
    install(dev=arguments[0] in ("test", "lint"))
    if arguments[0] == "test":
        call("python", "-m", "pytest", "-n", "2", *arguments[1:], cwd=ROOT)
    elif arguments[0] == "lint":
        lint()
    else:
        call("gridbazaar", *arguments)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
