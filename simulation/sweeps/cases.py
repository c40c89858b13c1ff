"""A sweep's cases, each of which carries all that another machine needs to run it."""

import hashlib
import io
import json
import re
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import product
from pathlib import Path
from typing import Any

from gridbazaar._version import __version__
from gridbazaar.environment.errors import InputError, located
from gridbazaar.environment.grid.networks import is_opendss
from gridbazaar.environment.grid.phases.script import read_script
from gridbazaar.simulation.runner import simulate
from gridbazaar.simulation.scenario.overrides import assign, plain
from gridbazaar.simulation.scenario.plugins import Plugins
from gridbazaar.simulation.scenario.study import ScenarioLike, Study, load_study
from gridbazaar.simulation.scenario.validation import validate
from gridbazaar.simulation.store.contents import sha256
from gridbazaar.simulation.store.versions import library_versions, source_digest

MOST_CASES = 100_000
_ONE_AT_A_TIME = threading.Lock()  # a run sets the thread counts of its whole process


@dataclass(frozen=True)
class Case:
    """One run of a sweep.

    `files` has each input's name and bytes by its key, and `code` has the user's modules by path.
    `error` says why the case cannot run, if it cannot. `version` identifies our own code, of which
    a worker must have the same. `software` identifies the libraries and the installed plugins.
    """

    settings: dict[str, Any]
    seed: int | None
    name: str = ""
    scenario: dict[str, Any] = field(default_factory=dict)
    files: dict[str, tuple[str, bytes]] = field(default_factory=dict)
    code: dict[str, bytes] = field(default_factory=dict)
    error: str | None = None
    version: str = ""
    software: tuple[str, ...] = ()

    @cached_property
    def folder(self) -> str:
        """Its name ends in a digest of the inputs and the software, so a change gets a new one."""
        described = [self.scenario or self.settings, self.version, self.software]
        digest = hashlib.sha256(json.dumps(described, default=str).encode())
        for content in (*(content for _, content in self.files.values()), *self.code.values()):
            digest.update(hashlib.sha256(content).digest())
        words = "_".join(f"{k.rpartition('.')[2]}={v}" for k, v in self.settings.items())
        words = re.sub(r"[^\w=.-]+", "-", words, flags=re.ASCII)[:80]
        return f"{words}_seed={self.seed}_{digest.hexdigest()[:8]}".lstrip("_=.-")


def _version() -> str:
    return f"{__version__}+{source_digest()}"


_LOADED = _version()  # a worker may outlive an edit


def plan_cases(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[Any]],
    seeds: int,
    overrides: Mapping[str, Any],
) -> list[Case]:
    """Every combination, each with the scenario's seed and those that follow it."""
    count = seeds
    for key, values in vary.items():
        if key == "seed" or isinstance(values, str) or len(values) == 0:
            raise InputError(f"{key}: vary takes a list of values, and seeds a count of its own.")
        count *= len(values)
    if not 1 <= count <= MOST_CASES:
        raise InputError(f"The sweep has {count:,} cases. Give it from 1 to {MOST_CASES:,}.")
    cases, contents = [], dict[Path, bytes]()
    ours, libraries = _version(), cache(library_versions)
    for values in product(*vary.values()):
        settings = dict(zip(vary, map(plain, values), strict=True))
        try:
            study = load_study(scenario, {**overrides, **settings})
            data, files = _packed(study, contents)
        except InputError as error:
            cases.append(Case(settings, None, error=str(error)))
            continue
        code = {name: path.read_bytes() for name, path in study.plugins.files.items()}
        theirs = libraries(study.scenario.grid.source).values()
        software = (*theirs, *map(sha256, study.plugins.elsewhere))
        for seed in range(study.scenario.seed, study.scenario.seed + seeds):
            seeded = data | {"seed": seed}
            cases.append(
                Case(settings, seed, study.name, seeded, files, code, None, ours, software)
            )
    if all(case.error for case in cases):
        raise InputError(cases[0].error)
    return list({case.folder: case for case in cases}.values())


def run_into(case: Case, out: Path) -> None:
    if case.version != _LOADED:
        raise InputError(f"the worker has gridbazaar {_LOADED}. Install {case.version} there.")
    spool = tempfile.TemporaryDirectory()
    with _ONE_AT_A_TIME, spool:
        data = plain(case.scenario)
        for key, (name, content) in case.files.items():
            path = Path(spool.name, name).resolve()
            path.write_bytes(content)
            assign(data, key, str(path))
        code = Path(spool.name, "code").resolve()
        for name, content in case.code.items():
            (code / name).parent.mkdir(parents=True, exist_ok=True)
            (code / name).write_bytes(content)
        plugins = Plugins([str(code)])
        simulate(Study(validate(data, plugins), case.name, case.name, plugins, spool), out)


def run_to_archive(case: Case) -> bytes:
    """The run folder as a zip archive, for a worker that shares no disk."""
    with tempfile.TemporaryDirectory() as scratch:
        run_into(case, Path(scratch, "run"))
        archive = shutil.make_archive(f"{scratch}/archive", "zip", f"{scratch}/run")
        return Path(archive).read_bytes()


def unpack(archive: bytes, out: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(archive)) as files:
        files.extractall(out)


def _packed(
    study: Study, contents: dict[Path, bytes]
) -> tuple[dict[str, Any], dict[str, tuple[str, bytes]]]:
    data, files = study.scenario.model_dump(exclude_none=True, exclude={"import_paths"}), {}
    for number, (key, path) in enumerate(study.input_files.items()):
        if key == "grid.source" and is_opendss(path.name) and path not in contents:
            with located(key), located(str(path)):
                contents[path] = read_script(path).text.encode()
        if path not in contents:
            try:
                contents[path] = path.read_bytes()
            except OSError as error:
                raise InputError(f"{key}: {path}: cannot be read: {error.strerror}.") from None
        files[key] = (f"{number}-{path.name}", contents[path])
        assign(data, key, files[key][0])
    return data, files
