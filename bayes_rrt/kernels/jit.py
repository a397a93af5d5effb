"""Numba compilation: cached where the disk allows, and announced when it is not."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from .._display import notice

F = TypeVar("F", bound=Callable[..., Any])
# A named tuple's ``[:]``. Numba reads the names at each call, which would take a fifth of a small EM step.
Fields = tuple[Any, ...]

# Sums may be reordered, which lets them vectorise; infinities and NaN keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
_KERNELS: set[Callable[..., Any]] = set()
_FOLDER = Path(__file__).parent
_STAMP = f"_{zlib.crc32(b''.join(path.read_bytes() for path in sorted(_FOLDER.glob('*.py')))):08x}"


def helper(function: F) -> F:
    """For code that only compiled code calls. It lacks the costly wrapper, so a call from Python would crash."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def kernel(function: F) -> F:
    """For code that Python calls."""
    # Numba watches only a kernel's own file, so an edit to one that it calls would leave stale code.
    # Cache files are named after the function, and this name changes with every file of this folder.
    function.__qualname__ += _STAMP
    _KERNELS.add(function)
    with suppress(RuntimeError):  # neither the install nor the home folder is writable
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
        if numba.config.DISABLE_JIT or _is_intact(compiled.stats.cache_path):
            return cast(F, compiled)
    _NOTICE.cached = False
    return cast(F, numba.njit(**_OPTIONS)(function))


def entry_point(function: F, *arguments: Any) -> F:
    """A kernel for arguments of just these types. It spares each call their check, so no others may be passed."""
    if numba.config.DISABLE_JIT:
        return function
    return cast(F, cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


@cache
def _is_intact(folder: str) -> bool:
    """Remove outdated code, and files that a crash or a full disk cut short. False if one of those stays."""
    intact = True
    for path in Path(folder).glob("*.nb[ic]"):
        current = _STAMP in path.name
        try:
            if not current or not path.read_bytes().endswith(pickle.STOP):
                path.unlink(missing_ok=True)
        except FileNotFoundError:  # another process was quicker
            continue
        except OSError:
            intact = intact and not current
    return intact


class _CompileNotice(event.Listener):
    shown = False
    cached = True

    def on_start(self, event: Any) -> None:
        if self.shown or event.data["dispatcher"].py_func not in _KERNELS:
            return
        self.shown = True
        later = "Set NUMBA_CACHE_DIR to a writable folder to skip this next time."
        later = "Later runs reuse it." if self.cached else later
        notice(f"compiling numerical code, up to half a minute. {later}")

    def on_end(self, event: Any) -> None:
        """Nothing to say: the work goes on."""


_NOTICE = _CompileNotice()
event.register("numba:compile", _NOTICE)
