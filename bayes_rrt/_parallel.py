"""Independent jobs through joblib, with results that do not depend on the workers."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

from .errors import DataError
from .limits import is_integer

T = TypeVar("T")


def run_jobs(
    function: Callable[..., T], jobs: Iterable[tuple[Any, ...]], n_jobs: int | None, *, ordered: bool = True
) -> Iterator[T]:
    """Yield ``function(*job)`` for each job. ``n_jobs=None`` follows ``joblib.parallel_config``."""
    import joblib

    if n_jobs is not None and (not is_integer(n_jobs) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")
    parallel = joblib.Parallel(n_jobs=n_jobs, return_as="generator" if ordered else "generator_unordered")
    return parallel(joblib.delayed(_with_one_blas_thread)(function, job) for job in jobs)


@cache
def _thread_pools(process: int) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _with_one_blas_thread(function: Callable[..., T], job: tuple[Any, ...]) -> T:
    # BLAS splits sums among its threads, so their number would change the last digits.
    # The limit is process-wide: in a worker's thread it stays, as restoring it would race with the others.
    limiter = _thread_pools(os.getpid()).limit(limits=1, user_api="blas")
    try:
        return function(*job)
    finally:
        if threading.current_thread() is threading.main_thread():
            limiter.restore_original_limits()
