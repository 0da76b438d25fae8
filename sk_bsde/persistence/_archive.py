"""A tree of plain data in one zip file: a JSON header, and .npy members for the arrays."""

import contextlib
import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .._utils import Array
from .._version import __version__
from ._atomic import replacing
from ._versions import CONVENTIONS, latest_version

FORMAT = "sk_bsde"
_HEADER = "header.json"
# The history of over 50 million steps.
_LARGEST_HEADER = 64 * 2**20
# Arrays are stored as they are, and a header packs by a factor of about five. So this limit on what
# a file unpacks to grows with the file, and no solver is too large for it.
_FREE_BYTES, _MOST_UNPACKED_PER_BYTE = 2**20, 20


def write_archive(path: str | os.PathLike[str], tree: dict[str, Any], version: int) -> None:
    """Replace `path` only once the new file is complete and on disk."""
    arrays = []

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"Cannot save a value of type {type(value).__name__}.")
        arrays.append(value)
        return {"$array": f"arrays/{len(arrays) - 1}.npy"}

    stamp = {"format": FORMAT, "format_version": version, "library_version": __version__}
    header = json.dumps(stamp | tree, default=set_aside)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_HEADER, header, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def blaming(
    path: str | os.PathLike[str], unless: tuple[type[Exception], ...] = ()
) -> Iterator[None]:
    """For work on a file's content alone, where a wrong value surfaces as any kind of error."""
    try:
        yield
    except unless:
        raise
    except Exception as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from None


def damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{str(path)!r} is not an sk_bsde file, or is truncated or damaged ({str(cause)[:300]})."
    )


def too_new(source: str, version: int) -> ValueError:
    return ValueError(
        f"{source} has format version {version}, newer than the version {latest_version()} "
        f"that sk_bsde {__version__} reads. Upgrade sk_bsde."
    )


class _Members:
    """Reads no more from an archive than its own size accounts for."""

    def __init__(self, file: BinaryIO) -> None:
        self._archive = zipfile.ZipFile(file)
        self._limit = _FREE_BYTES + _MOST_UNPACKED_PER_BYTE * os.fstat(file.fileno()).st_size
        self._unpacked = 0

    def read(self, name: str) -> bytes:
        member = self._archive.getinfo(name)
        self._unpacked += member.file_size
        if self._unpacked > self._limit:
            raise ValueError(f"it unpacks to over {self._limit:,} bytes, the limit for its size")
        if name == _HEADER and member.file_size > _LARGEST_HEADER:
            raise ValueError(f"its header is over the limit of {_LARGEST_HEADER:,} bytes")
        # zipfile unpacks the other kinds without a limit.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is neither stored nor deflated")
        with self._archive.open(member) as stream:
            # Without a size it would unpack all there is. Reaching the end checks the CRC.
            return stream.read(member.file_size + 1)

    def fetch(self, entry: dict[str, Any]) -> Any:
        return _as_array(self.read(entry["$array"])) if "$array" in entry else entry


def _as_array(data: bytes) -> Array:
    """NumPy allocates the shape that the member claims before it reads any data."""
    stream, npy = io.BytesIO(data), np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(stream)
    size = math.prod(shape) * max(dtype.itemsize, 1)
    if not dtype.hasobject and size != len(data) - stream.tell():
        raise ValueError(f"an array's data do not fill its shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file, blaming(path):
        members = _Members(file)
        header = members.read(_HEADER)
        stamp = json.loads(header)
        if stamp["format"] != FORMAT:
            raise ValueError(f"its format is {stamp['format']!r}")
        version = stamp["format_version"]
        if version in CONVENTIONS:
            return json.loads(header, object_hook=members.fetch)
        if not version > latest_version():
            raise ValueError(f"there is no format version {version}")
    raise too_new(repr(str(path)), version)
