"""numba's cache on disk, made safe against damaged files and folders that cannot be written.

numba raises whatever reading or writing raises, and would run damaged machine code.
"""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps


class _Checksummed(CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> tuple[bytes, int]:
        payload = dumps(super().reduce(compiled))
        return payload, zlib.crc32(payload)

    def rebuild(self, context: Any, entry: Any) -> Any:
        payload, checksum = entry
        if zlib.crc32(payload) != checksum:
            raise ValueError("the cached kernel is damaged")
        return super().rebuild(context, pickle.loads(payload))


class KernelCache(FunctionCache):
    """An entry that cannot be read is compiled afresh, and one that cannot be written is not kept."""

    _impl_class: Any = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # saving reads the index too
            super().save_overload(signature, compiled)
