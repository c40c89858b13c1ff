"""Reads a run folder's manifest, which may be damaged or a stranger's."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from gridbazaar.environment.errors import InputError
from gridbazaar.environment.inputs.ceilings import MOST_ROUNDS
from gridbazaar.simulation.store import folder as layout


class DamageError(InputError):
    """A fault in a run folder of the kind that `resume` mends."""

    def __init__(self, folder: Path, name: str | Path, fault: str) -> None:
        super().__init__(f"{folder / name}: {fault}. To mend the run: gridbazaar resume {folder}")
        self.folder, self.name, self.fault = folder, name, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.folder, self.name, self.fault)


class _Input(BaseModel):
    model_config = ConfigDict(strict=True)
    path: str
    sha256: str


class _Manifest(BaseModel):
    model_config = ConfigDict(strict=True)
    format_version: int = Field(ge=1)
    status: Literal["running", "complete", "stopped", "failed"]
    name: str
    seed: int
    rounds: int = Field(ge=1, le=MOST_ROUNDS)
    rounds_done: int = Field(ge=0, le=MOST_ROUNDS)
    priced_by: str | None = None
    by_hand: bool = False
    tables: list[str]
    inputs: dict[str, _Input]
    sha256: dict[str, str] = {}
    mended: list[str] = []

    @field_validator("tables")
    @classmethod
    def _are_names(cls, tables: list[str]) -> list[str]:
        if not all(map(str.isidentifier, tables)):
            raise ValueError("a table's name is no plain word")
        return tables


def read_manifest(folder: Path) -> dict[str, Any]:
    path, began = layout.inside(folder, layout.MANIFEST), (folder / layout.SCENARIO).is_file()
    if not path.is_file():
        if began and (folder / layout.NETWORK).is_file():
            raise DamageError(folder, layout.MANIFEST, "is missing")
        raise InputError(
            f"{folder}: is not a run folder, as it has no {layout.MANIFEST}. Give the folder that "
            "`gridbazaar run` printed. If the run was killed before it began, start it again."
        )
    if not began and path.stat().st_size == 0:
        raise InputError(f"{folder}: its run was killed before it began. Start it again.")
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        version = manifest.get("format_version") if isinstance(manifest, dict) else None
        if not isinstance(version, int) or version <= layout.FORMAT_VERSION:
            _Manifest.model_validate(manifest)
            return dict(manifest)
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc'])) or 'its content'}: {first['msg']}"
    except (ValueError, RecursionError) as error:
        fault = str(error)
    else:
        raise InputError(
            f"{folder}: has format {version}, and this gridbazaar reads formats up to "
            f"{layout.FORMAT_VERSION}. Upgrade gridbazaar."
        )
    if began:
        raise DamageError(folder, layout.MANIFEST, f"cannot be read ({fault})")
    raise InputError(f"{folder}: its {layout.MANIFEST} is not that of a gridbazaar run.")


def check_counts(folder: Path, manifest: dict[str, Any]) -> None:
    done, rounds = manifest["rounds_done"], manifest["rounds"]
    if done > rounds or (manifest["status"] == "complete" and done < rounds):
        fault = f"says {manifest['status']}, with {done} of {rounds} rounds done"
        raise DamageError(folder, layout.MANIFEST, fault)
