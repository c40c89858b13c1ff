"""Runs cases on local processes or on a Dask cluster. A case's folder appears only when whole."""

import shutil
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

import loky

from gridbazaar.environment.errors import InputError
from gridbazaar.simulation.store.folder import replace
from gridbazaar.simulation.sweeps.cases import Case, run_into, run_to_archive, unpack

Outcomes = Iterator[tuple[Case, str | None]]  # each case as it ends, with its error if it failed


def run_locally(cases: Sequence[Case], out: Path, workers: int) -> Outcomes:
    """Each worker is a pool of its own, so that its death takes no other case with it.

    A case whose worker dies is tried once more.
    """
    waiting, retried = deque(cases), set()
    idle: list[Any] = []
    busy: dict[Future[None], tuple[Case, Any]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                case, pool = waiting.popleft(), idle.pop() if idle else loky.ProcessPoolExecutor(1)
                busy[pool.submit(run_into, case, _fresh_draft(case, out).resolve())] = case, pool
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                (case, pool), error = busy.pop(future), future.exception()
                died = isinstance(error, loky.BrokenProcessPool)
                if not died:
                    idle.append(pool)
                if died and case.folder not in retried:
                    retried.add(case.folder)
                    waiting.appendleft(case)
                else:
                    yield case, _conclude(case, out, error)
    finally:
        for pool in [*idle, *(pool for _, pool in busy.values())]:
            pool.shutdown(kill_workers=True)


def run_on_cluster(cases: Sequence[Case], out: Path, address: str) -> Outcomes:
    """Dask itself gives a dead worker's cases to another."""
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise InputError('A cluster needs Dask: pip install "gridbazaar[cluster]".') from None
    try:
        client: Any = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{address}: no Dask scheduler answers there ({error}).") from None
    with client:
        by_key = {f"gridbazaar-{client.id}-{i}": case for i, case in enumerate(cases)}
        for future in as_completed(
            [client.submit(run_to_archive, case, key=key) for key, case in by_key.items()],
            loop=client.loop,
        ):
            case, failure = by_key[future.key], None
            try:
                archive = future.result()
            except Exception as error:  # whatever the case raised on its worker
                failure = error
            else:
                unpack(archive, _fresh_draft(case, out))
            future.release()
            yield case, _conclude(case, out, failure)


def _draft(case: Case, out: Path) -> Path:
    return out / f".{case.folder}.unfinished"


def _fresh_draft(case: Case, out: Path) -> Path:
    shutil.rmtree(_draft(case, out), ignore_errors=True)
    return _draft(case, out)


def _conclude(case: Case, out: Path, error: BaseException | None) -> str | None:
    if error is None:
        replace(_draft(case, out), out / case.folder)
        return None
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
