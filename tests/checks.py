"""The audit, as the tests use it."""

import shutil

import pandas as pd

import gridbazaar
from gridbazaar.analysis.audit.audit import audit


def assert_sound(run):
    findings = audit(run)
    assert findings.passed, findings.describe()


def failures(path):
    return {name for name, found in audit(gridbazaar.open_run(path)).checks.items() if found.failed}


def forge(path, table, rows, changes):
    """Add `changes` to the columns of the rows that the query `rows` picks."""
    for part in (path / table).iterdir():
        frame = pd.read_parquet(part)
        chosen = frame.eval(rows)
        for column, change in changes.items():
            frame.loc[chosen, column] += change
        if chosen.any():
            frame.to_parquet(part)


def forged_failures(run, folder, forgeries):
    """The checks that fail on a copy of the run with all the forgeries in it."""
    path = shutil.copytree(run.path, folder / "forged")
    for forgery in forgeries:
        forge(path, *forgery)
    return failures(path)


def files_of(folder):
    """To show that a folder was left as it was."""
    return {p: p.read_bytes() for p in folder.rglob("*") if p.is_file() and p.name != ".lock"}
