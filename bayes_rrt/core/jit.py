"""Numba compilation: cached where the disk allows, and announced when it is not."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def kernel(function: F) -> F:
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install nor the home folder is writable
        _NOTICE.cached = False
        return cast(F, numba.njit(**_OPTIONS)(function))


class _CompileNotice(event.Listener):
    shown = False
    cached = True

    def on_start(self, event: Any) -> None:
        if self.shown or not event.data["dispatcher"].py_func.__module__.startswith("bayes_rrt."):
            return
        self.shown = True
        later = (
            "Later runs reuse it."
            if self.cached
            else "Set NUMBA_CACHE_DIR to a writable folder to skip this next time."
        )
        print(f"bayes-rrt: compiling numerical code, up to half a minute. {later}", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Nothing to say: the work goes on."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
