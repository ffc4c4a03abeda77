"""Compile with numba, and keep the machine code on disk if there is a place for it."""

import contextlib
import pickle
import zlib
from collections.abc import Callable
from typing import Any

from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _WithChecksum(CompileResultCacheImpl):
    """What is stored for a function. numba alone would run machine code that has been damaged."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        """Keep the files apart from those in numba's own format."""
        return "checked-" + super().get_filename_base(fullname, abiflags)

    def reduce(self, cres: Any) -> tuple[int, bytes]:
        """Return the checksum and the bytes of a compiled function."""
        content = dumps(super().reduce(cres))
        return zlib.crc32(content), content

    def rebuild(self, target_context: Any, payload: tuple[int, bytes]) -> Any:
        """Return the compiled function, or None if its bytes have changed."""
        checksum, content = payload
        if zlib.crc32(content) != checksum:
            return None
        return super().rebuild(target_context, pickle.loads(content))


class _OptionalCache(FunctionCache):
    """numba's cache, whose failures cost only the time to compile again."""

    _impl_class = _WithChecksum

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled function, or None if it is not there or its files are damaged."""
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # noqa: BLE001 (unpickling damaged bytes can raise anything)
            with contextlib.suppress(OSError):
                self.flush()  # an empty index, so that the new code can be saved
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        """Save the compiled function, unless the disk is full or the index stays unreadable."""
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def cached_njit(**options: Any) -> Callable[[Callable], Any]:
    """Do as ``njit(cache=True)``, which fails if its cache is damaged or cannot be written."""

    def decorate(function: Callable) -> Any:
        compiled = njit(**options)(function)
        # With NUMBA_DISABLE_JIT, numba hands back the plain function, which has no cache.
        if compiled is not function:
            with contextlib.suppress(RuntimeError):  # "no locator available"
                compiled._cache = _OptionalCache(function)  # as enable_caching() sets its own
        return compiled

    return decorate
