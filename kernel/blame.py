"""An error in a user's code, told with the agent, the round and the method."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from gridbazaar.environment.errors import InputError
from gridbazaar.kernel.errors import ClearingError

# A stray sys.exit() would otherwise end the command with no word, as if it had succeeded.
USER_FAULTS = (Exception, SystemExit)


class StrategyError(InputError):
    """A user's code raised, or returned what cannot be. The run stops, and keeps its rounds."""


class NonsenseError(Exception):
    """What is wrong with an answer, to follow the name of the method that gave it."""


def describe_failure(error: BaseException) -> str:
    """The exception, and the last line on its way that is in neither gridbazaar nor a library."""
    own = Path(__file__).parents[1]
    ours = [own / part for part in ("agents", "environment", "kernel", "markets", "simulation")]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<frozen", *map(str, ours)))
        and "importlib" not in Path(frame.filename).parts
    ]
    frames = [frame for frame in frames if "site-packages" not in frame.filename] or frames
    place = f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def failure(model: Any, who: str, method: str, error: BaseException) -> BaseException:
    """A market that has no result stays that, and an error that is already told stays as it is."""
    if isinstance(error, StrategyError | ClearingError):
        return error
    what = str(error) if isinstance(error, NonsenseError) else f"raised {describe_failure(error)}"
    when = "in" if model.stepping else "before"
    return StrategyError(f"{who} {when} round {model.round}: {method} {what.removesuffix('.')}.")


@contextmanager
def users_code(model: Any, who: str, method: str) -> Iterator[None]:
    """Inside, cells are set as a user sets them, and an error is the user's."""
    acting, model.acting = model.acting, False
    try:
        yield
    except USER_FAULTS as error:
        if (told := failure(model, who, method, error)) is error:
            raise
        raise told from error
    finally:
        model.acting = acting
