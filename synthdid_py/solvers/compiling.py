"""Compile with numba, and keep the machine code on disk if there is a place for it."""

import contextlib
from collections.abc import Callable
from typing import Any

from numba import njit


def cached_njit(**options: Any) -> Callable[[Callable], Any]:
    """Do as ``njit(cache=True)``, which fails on import if no folder for the cache is writable."""

    def decorate(function: Callable) -> Any:
        compiled = njit(**options)(function)
        # With NUMBA_DISABLE_JIT, numba hands back the plain function, which has no cache.
        if compiled is not function:
            with contextlib.suppress(RuntimeError):  # "no locator available"
                compiled.enable_caching()
        return compiled

    return decorate
