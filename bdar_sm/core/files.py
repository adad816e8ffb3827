"""Atomic writing of files. Every file that the package writes goes through here."""

from __future__ import annotations

import os
import shutil
import tempfile
import uuid
from collections.abc import Callable
from pathlib import Path


def write_whole(
    target: str | os.PathLike[str], write: Callable[[Path], object]
) -> None:
    """Write a file so that a failure, such as a full disk, leaves any old one intact.

    `write` is called with the path of a temporary draft, which has the target's suffix.
    The draft then replaces the target in one step. A symbolic link is followed. A
    target that is not a regular file, such as a device, is written to directly. In a
    read-only folder nothing can be renamed, so there the draft is copied into the
    existing file.
    """
    given = Path(target)
    if given.exists() and not given.is_file():
        write(given)
        return
    path = given.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"The file {given} is read-only. Choose another name.")
    name = f".{uuid.uuid4().hex}{given.suffix}"
    in_place = path.exists() and not os.access(path.parent, os.W_OK)
    draft = Path(tempfile.gettempdir() if in_place else path.parent, name)
    try:
        write(draft)
        put_in_place = _overwrite if in_place else _replace
        put_in_place(path, draft)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        # Name the user's file, and not the draft.
        raise OSError(error.errno, error.strerror, str(given)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _replace(path: Path, draft: Path) -> None:
    """Rename the draft to `path`, keeping the permissions of any old file."""
    with draft.open("rb+") as file:
        os.fsync(file.fileno())  # some disks report that they are full only now
    if path.exists():
        shutil.copymode(path, draft)
    draft.replace(path)


def _overwrite(path: Path, draft: Path) -> None:
    """Copy the draft into an existing file.

    The file is first extended to its new length, and cut back if that fails. So a full
    disk is noticed before any old content is overwritten.
    """
    content, size = draft.read_bytes(), path.stat().st_size
    try:
        with path.open("ab") as file:
            file.write(content[size:])
    except OSError:
        os.truncate(path, size)
        raise
    with path.open("rb+") as file:
        file.write(content)
        file.truncate()
