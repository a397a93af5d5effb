"""The package's error and warning classes."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple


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

    @property
    def advice(self) -> str:
        return f"{self.evidence} {self.cure}"


_SILENCED: ContextVar[tuple[type[BayesRRTWarning], ...]] = ContextVar("silenced", default=())


@contextmanager
def silenced(category: type[BayesRRTWarning]) -> Iterator[None]:
    """For this thread alone. Python's filters are shared, and threads that restore them in turn leave them changed."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[BayesRRTWarning]) -> None:
    """Warn, pointing at the first line outside this package."""
    if issubclass(category, _SILENCED.get()):
        return
    package = str(Path(__file__).parent)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
