"""Numba compilation: cached where the disk allows, and announced when it is not."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, which lets them vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_KERNELS: set[Callable[..., Any]] = set()
_LEAN_LOADING = {(0, 68)}  # it uses private names, so only on releases where the tests have passed


def kernel(function: F) -> F:
    _KERNELS.add(function)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        _NOTICE.cached = False
        return cast(F, numba.njit(**_OPTIONS)(function))
    if numba.config.DISABLE_JIT:
        return function
    with suppress(AttributeError):  # a later Numba may keep its stamp elsewhere
        compiled._cache._cache_file._source_stamp = _source_stamp()
    if numba.version_info.short in _LEAN_LOADING:
        compiled._cache.__class__ = _LeanCache
    return cast(F, compiled)


@cache
def _source_stamp() -> int:
    """Numba watches only a kernel's own file, so a change to one that it calls would leave stale code."""
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for part in ("core", "em", "bayes") for path in sorted(package.glob(f"{part}/*.py"))]
    return zlib.crc32(b"".join(source for source in sources if b"@kernel" in source))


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
        if self.shown or event.data["dispatcher"].py_func not in _KERNELS:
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
