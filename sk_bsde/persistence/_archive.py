"""A tree of plain data in one zip file: a JSON header, and .npy members for the arrays."""

import io
import json
import os
import zipfile
from typing import Any

import numpy as np

from .._version import __version__
from ..solution._conventions import CONVENTIONS, latest_version
from ._atomic import replacing

FORMAT = "sk_bsde"
_HEADER = "header.json"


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


def damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{str(path)!r} is not an sk_bsde file, or is truncated or damaged ({cause})."
    )


def too_new(source: str, version: int) -> ValueError:
    return ValueError(
        f"{source} has format version {version}, newer than the version {latest_version()} "
        f"that sk_bsde {__version__} reads. Upgrade sk_bsde."
    )


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            header = archive.read(_HEADER)
            stamp = json.loads(header)
            if stamp["format"] != FORMAT:
                raise ValueError(f"its format is {stamp['format']!r}")
            version = stamp["format_version"]
            if version in CONVENTIONS:
                return json.loads(header, object_hook=lambda entry: _fetch(archive, entry))
            if not version > latest_version():
                raise ValueError(f"there is no format version {version}")
        # Damaged bytes surface as many kinds of error in zipfile, zlib and NumPy.
        except Exception as error:
            raise damaged(path, error) from None
    raise too_new(repr(str(path)), version)


def _fetch(archive: zipfile.ZipFile, entry: dict[str, Any]) -> Any:
    if "$array" not in entry:
        return entry
    # Reading the member whole checks its CRC.
    return np.lib.format.read_array(io.BytesIO(archive.read(entry["$array"])), allow_pickle=False)
