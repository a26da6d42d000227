"""The container of a saved fit: a zip of one JSON document and its arrays as .npy files.

Nothing here unpickles, and no size stated in the file is believed before it is checked.
"""

import io
import json
import math
import os
import secrets
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from spvmp.arrays import Array
from spvmp.errors import SpvmpError

FORMAT = "spvmp fit"
VERSION = 1

_DOCUMENT = "fit.json"
ARRAY_KINDS = "biufUMm"
# Files are written uncompressed. One that has been zipped again may grow this much on reading.
_MAX_EXPANSION = 20
_SLACK_BYTES = 1 << 22


class DamagedFile(Exception):
    """What is wrong with a file that claims to be a saved fit."""


def write(path: Path, contents: dict[str, Any], arrays: list[Array]) -> None:
    """Write beside `path` and then rename, so that a reader sees the old file or the whole new one."""
    document = json.dumps({"format": FORMAT, "version": VERSION, **contents})
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise SpvmpError(f"Cannot save to {str(path)!r}: it is not an ordinary file. Give a file's name.")
    partial = target.with_name(f".spvmp-{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                # A bare ZipInfo has a fixed date, so the same fit always gives the same bytes.
                archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
                for number, array in enumerate(arrays):
                    with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode & 0o777)
        os.replace(partial, target)
    except OSError as error:
        raise SpvmpError(f"Cannot save to {str(path)!r}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()


def read(path: Path) -> tuple[dict[str, Any], list[Array]]:
    """The document and the arrays. A damaged file may raise anything: the caller words the refusal."""
    with _open(path) as file:
        if file.read(2) != b"PK":
            raise _foreign(path)
        with zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise _foreign(path)
            _check_sizes(archive.infolist(), os.fstat(file.fileno()).st_size)
            document = json.loads(_member(archive, _DOCUMENT))
            _check_version(document, path)
            count = sum(name.endswith(".npy") for name in archive.namelist())
            return document, [_array(_member(archive, f"{number}.npy")) for number in range(count)]


def _open(path: Path) -> io.BufferedReader:
    try:
        if path.exists() and not path.is_file():
            raise SpvmpError(f"Cannot read {str(path)!r}: it is not an ordinary file.")
        return open(path, "rb")
    except OSError as error:
        raise SpvmpError(f"Cannot read {str(path)!r}: {error.strerror or error}.") from error


def _foreign(path: Path) -> SpvmpError:
    return SpvmpError(
        f"{str(path)!r} is not a saved spvmp fit. load() reads only what fit.save() wrote, never a pickle."
    )


def _check_version(document: Any, path: Path) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise DamagedFile("it has no valid format version")
    if version > VERSION:
        raise SpvmpError(
            f"{str(path)!r} has format version {version}, which is newer than the version {VERSION} "
            "that this spvmp reads. Upgrade spvmp."
        )


def _check_sizes(members: list[zipfile.ZipInfo], file_size: int) -> None:
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise DamagedFile("it is compressed in an unknown way")
    if sum(member.file_size for member in members) > _MAX_EXPANSION * file_size + _SLACK_BYTES:
        raise DamagedFile("it claims to hold far more than its size allows")
    if sum(member.compress_size for member in members) > file_size:
        raise DamagedFile("its parts overlap")


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(raw: bytes) -> Array:
    stream = io.BytesIO(raw)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise DamagedFile("an array has an unknown layout")
    shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in ARRAY_KINDS or dtype.itemsize == 0:
        raise DamagedFile(f"an array holds values of type {dtype}")
    if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(raw) - stream.tell():
        raise DamagedFile("an array's size does not match its shape")
    # An empty array takes no room in the file, however long its other sides claim to be.
    if math.prod(max(side, 1) for side in shape) > 1 << 31 and 0 in shape:
        raise DamagedFile("an array's shape is absurd")
    flat = np.frombuffer(raw, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return flat.reshape(shape, order="F" if fortran_order else "C")
