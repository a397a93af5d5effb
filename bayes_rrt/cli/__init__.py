"""The ``bayes-rrt`` command."""

import ast
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._display import printable
from ..data.selection import checked_where
from ..errors import BayesRRTWarning, DataError
from .arguments import parser
from .commands import COMMANDS

__all__ = ["main"]

_FLAGS = "id|time|value|sheet|encoding|delimiter|decimal|missing|nu|knots|degree|domain|smoothing|tails|target_accept"
_FLAGS += "|columns|header_rows|year|period|reference|noise|error|mean|covariates|transform|bounds|censored|limits"
_FLAGS += "|outcome|where|time_labels|origin|subject|not_missing"
_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_COLLECTION = re.compile(rf"\b(where|time_labels|missing)=(\{{(?:{_QUOTED}|[^}}])*\}}|\[(?:{_QUOTED}|[^\]])*\])")
_REWORDINGS = (
    (r"limits=\(lower, upper\)", "--limits LOW HIGH"),
    (r"dayfirst=True or False", "--dayfirst or --monthfirst"),
    (r"\b(reweight|periodic|serial_dates|robust_points)=True", r"--\1"),
    (r"result\.within_domain\(curves\)", "--drop-outside"),
    (r"\bn_components\b", "components"),
    (rf"\b({_FLAGS}|components|max_components)=(?=[\w'])", r"--\1 "),
    (rf"\b({_FLAGS})=", r"--\1"),
    (r"--(max|target|header|serial|robust|time|not)_", r"--\1-"),
    (r"point_outliers\(\)", "points.csv"),
    (r"\bmax_iter\b", "--max-iter"),
)


def _repeated_flag(found: re.Match[str]) -> str:
    """From an argument with a list or a mapping."""
    try:
        given = ast.literal_eval(found[2].replace(": TIME", ": 'TIME'"))
    except (ValueError, SyntaxError):
        return found[0]
    if isinstance(given, dict):
        pairs = checked_where(given).items()
        given = [f"{name}={'' if value is None else value}" for name, values in pairs for value in values]
    return " ".join(f"--{found[1]} {shlex.quote(text)}" for text in given)


def _say(kind: str, message: Any) -> None:
    """The library's messages name Python arguments; here the user has flags."""
    text = _COLLECTION.sub(_repeated_flag, str(message))
    for pattern, flag in _REWORDINGS:
        text = re.sub(pattern, flag, text)
    if sys.stderr is not None:
        print(f"bayes-rrt: {kind}: {printable(text)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", BayesRRTWarning)
        warnings.showwarning = lambda message, *_: _say("warning", message)  # type: ignore[assignment]
        try:
            COMMANDS[arguments.command](arguments)
        except BrokenPipeError:  # the reader, such as `head`, has seen enough
            sys.stdout = None
        except (DataError, OSError) as error:
            _say("error", error)
            return 1
        except MemoryError:
            _say("error", "Out of memory. Use fewer curves, knots or draws.")
            return 1
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
    return 0
