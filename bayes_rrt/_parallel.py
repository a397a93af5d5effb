"""Independent jobs through joblib, with results that do not depend on the workers."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, TypeVar

from .errors import DataError, interruptible
from .limits import is_integer

T = TypeVar("T")


def run_jobs(
    function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], n_jobs: int | None, *, ordered: bool = True
) -> Iterator[T]:
    """Yield ``function(*job)`` for each job. ``n_jobs=None`` follows ``joblib.parallel_config``."""
    import joblib

    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    calls = (joblib.delayed(_with_one_blas_thread)(function, job) for job in jobs)
    try:
        parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if ordered else "generator_unordered")
    except ValueError:  # a backend, such as "multiprocessing", that hands back nothing until it has all
        return _in_batches(joblib.Parallel(n_jobs=n_jobs), calls, 4 * joblib.effective_n_jobs(n_jobs))
    return parallel(calls)


def in_threads(job: Callable[..., T], *arguments: Iterable[Any], threads: int) -> list[T]:
    """Like ``map``, for a job that spends its time in kernels."""
    if threads == 1:
        return list(map(job, *arguments))
    with one_blas_thread(), ThreadPoolExecutor(threads) as pool:  # or the two kinds of thread would compete
        return list(pool.map(job, *arguments))


def _in_batches(parallel: Any, calls: Iterator[Any], size: int) -> Iterator[Any]:
    with parallel:
        while batch := list(islice(calls, size)):
            yield from parallel(batch)


class _OneBlasThread:
    """BLAS splits sums among its threads, so their number would change the last digits.

    The limit is process-wide: the first job to start sets it, and the last to finish lifts it.
    """

    def __init__(self) -> None:
        from threadpoolctl import ThreadpoolController

        self._pools, self._lock, self._running = ThreadpoolController(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._running:
                self._limiter = self._pools.limit(limits=1, user_api="blas")
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._limiter.restore_original_limits()


_LIMITS: dict[int, _OneBlasThread] = {}  # by process, since a fork inherits its parent's


def one_blas_thread() -> _OneBlasThread:
    process = os.getpid()
    return _LIMITS.get(process) or _LIMITS.setdefault(process, _OneBlasThread())


def _with_one_blas_thread(function: Callable[..., T], job: tuple[Any, ...]) -> T:
    with one_blas_thread(), interruptible():
        return function(*job)
