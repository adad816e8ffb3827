"""The one way in which the package writes a file."""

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
    """Have `write` fill a draft, and put that in the target's place in one step.

    So a failure, such as a full disk, leaves any old file whole. The draft has the
    target's suffix. A link is followed, and a device is written to directly.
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
        (_overwrite if in_place else _replace)(path, draft)
    except OSError as error:
        if error.errno is None or error.filename not in (None, draft, str(draft)):
            raise
        raise OSError(error.errno, error.strerror, str(given)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _replace(path: Path, draft: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())  # some disks report that they are full only now
    if path.exists():
        shutil.copymode(path, draft)
    draft.replace(path)


def _overwrite(path: Path, draft: Path) -> None:
    """Copy into a file in a read-only folder, after making sure of the room for it."""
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
