"""What loading refuses: a file that is damaged, and one that claims too much memory."""

from pathlib import Path

from spvmp.errors import SpvmpError

# Unless told otherwise, a file may claim this much memory, and this many times its own size besides.
_BASE_BYTES, _EXPANSION = 1 << 28, 100


class DamagedFile(Exception):
    """What is wrong with a file that claims to be a saved fit."""


def require(sound: object, fault: str) -> None:
    if not sound:
        raise DamagedFile(fault)


class Budget:
    """The memory that a file has claimed so far. Each claim is made before its memory is taken."""

    def __init__(self, path: Path, file_size: int, limit: float | None) -> None:
        self._path, self._claimed = path, 0
        self._limit = _BASE_BYTES + _EXPANSION * file_size if limit is None else limit

    def claim(self, n_bytes: int) -> None:
        require(n_bytes >= 0, "it states a negative size")
        self._claimed += n_bytes
        if self._claimed > self._limit:
            raise SpvmpError(
                f"{str(self._path)!r} claims at least {self._claimed:,} bytes of memory, and the limit is "
                f"{self._limit:,.0f}. If you trust the file, raise the limit with load(..., max_bytes=...)."
            )
