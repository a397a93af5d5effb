"""Numba compilation: cached where the disk allows, and announced when it is not."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_LEAN_LOADING = {(0, 68)}  # it uses private names, so only on releases where the tests have passed


def kernel(function: F) -> F:
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        _NOTICE.cached = False
        return cast(F, numba.njit(**_OPTIONS)(function))
    if numba.version_info.short in _LEAN_LOADING and not numba.config.DISABLE_JIT:
        compiled._cache.__class__ = _LeanCache
    return cast(F, compiled)


class _LeanCache(FunctionCache):
    """Loads machine code without first importing the rest of the compiler, which takes half a second.

    The kernels call nothing but Numba's allocator and the C maths library.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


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
