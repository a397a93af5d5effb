"""The package's error and warning classes."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple


class DataError(ValueError):
    """The data, a file or a setting cannot be used. The message gives the cause and the cure."""


class BayesRRTWarning(UserWarning):
    """Base of every warning that this package gives."""


class DataWarning(BayesRRTWarning):
    """Some input was dropped, or the data say little about part of the model."""


class FitWarning(BayesRRTWarning):
    """A fit finished, but part of it deserves doubt."""


class ConvergenceWarning(FitWarning):
    """EM stopped before it reached a maximum."""


class TiedEigenvaluesWarning(FitWarning):
    """Two eigenvalues are so close that their components can only be read as a pair."""


class SamplingWarning(BayesRRTWarning):
    """NUTS draws failed a diagnostic."""


class Finding(NamedTuple):
    finding: str  # a short, fixed name
    evidence: str
    cure: str
    serious: bool = False  # it makes the answer wrong, so the fit also warns
    outcome: Any = None  # the one that it concerns, if there are several; or a list of those that share it

    @property
    def advice(self) -> str:
        return f"{_prefix(self.outcome)}{self.evidence} {self.cure}"


_SILENCED: ContextVar[tuple[type[BayesRRTWarning], ...]] = ContextVar("silenced", default=())
_OUTCOME: ContextVar[Any] = ContextVar("outcome", default=None)


def _prefix(outcome: Any) -> str:
    if isinstance(outcome, list):
        return f"Outcomes {', '.join(map(repr, outcome))}: "
    return "" if outcome is None else f"Outcome {outcome!r}: "


@contextmanager
def concerning(outcome: Any) -> Iterator[None]:
    """Errors and warnings from within name this outcome, unless it is None."""
    token = _OUTCOME.set(outcome)
    try:
        yield
    except DataError as error:
        error.args = (_prefix(outcome) + str(error),)
        raise
    finally:
        _OUTCOME.reset(token)


@contextmanager
def silenced(category: type[BayesRRTWarning]) -> Iterator[None]:
    """For this thread alone. Python's filters are shared, and threads that restore them in turn leave them changed."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def interruptible() -> Iterator[None]:
    """Numba reports a Ctrl-C that arrives while a kernel hands back its result as a SystemError."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__ or cause.__context__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


def warn(message: str, category: type[BayesRRTWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if issubclass(category, _SILENCED.get()):
        return
    package = (str(Path(__file__).parent), contextlib.__file__)  # whose decorators stand between the user and a fit
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(_prefix(_OUTCOME.get()) + message, category, stacklevel=level)
