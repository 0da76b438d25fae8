"""Replacing a file so that a crash leaves the old one or the new one, whole."""

import contextlib
import os
import secrets
import stat
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

# Windows refuses to replace a file that is open. These 2.5 seconds outlast a reader of ours.
_PAUSES = [0.02 * 2**attempt for attempt in range(7)]


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A link stays a link, and the file keeps its permissions."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {str(path)!r}: its folder does not exist.")
    old = target.stat() if target.exists() else None
    if old and not stat.S_ISREG(old.st_mode):
        error = IsADirectoryError if target.is_dir() else OSError
        raise error(f"Cannot save to {str(path)!r}: it is not a regular file.")
    # The name is cut, so that the draft's is within the system's limit if the target's is.
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    # Until it has the old file's permissions, the draft is the writer's alone.
    mode = 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            if old:
                _copy_access(old, draft)
            os.fsync(file.fileno())
        _replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
    _sync(target.parent)


def _copy_access(old: os.stat_result, draft: Path) -> None:
    """As far as the writer and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(draft, owner, group)
    with contextlib.suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


def _replace(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(draft, target)
        time.sleep(pause)
    try:
        os.replace(draft, target)
    except PermissionError as error:
        raise PermissionError(
            f"Cannot replace {str(target)!r}: it is protected, or another program holds it open "
            f"({error.strerror})."
        ) from None


def _sync(folder: Path) -> None:
    """Put the new name on disk too. Windows and some network file systems cannot."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
