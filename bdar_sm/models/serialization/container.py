"""The wrapping of saved results: a checksum, and a guard against other files.

A file is a pickle of the call ``bdar_sm._restore(saved)``. From format 3 on, `saved`
holds the format's number, the pickled state and a SHA-256 checksum of both. In
formats 1 and 2 it is the state itself, with the number under "format".

`seal` and `unseal` add and check that wrapping. `read` opens a file, so that a damaged
one or another program's pickle gives a clear error. That is no defence against a file
that was made to do harm.
"""

from __future__ import annotations

import hashlib
import io
import os
import pickle
import pickletools
import zlib
from collections.abc import Callable
from functools import partial
from gzip import BadGzipFile
from typing import IO, Any

from statsmodels.iolib.openfile import get_file_obj

from bdar_sm.data.types import FileLike

#: Results as built-in values. `saved_format` lists the keys.
State = dict[str, Any]

_FIRST_WITH_CHECKSUM = 3


class RefusedFileError(ValueError):
    """Saved results cannot be opened, for a reason that the message explains."""


def damaged() -> RefusedFileError:
    """Return the error for bytes that are not whole results."""
    return RefusedFileError(
        "The file is damaged, or was not written by results.save(). Use another copy, "
        "or fit again. To read a table of data, use read_series()."
    )


def _checksum(number: int, content: bytes) -> str:
    return hashlib.sha256(b"%d:%b" % (number, content)).hexdigest()


def seal(number: int, state: State) -> State:
    """Wrap a state of built-in values with its format's number and a checksum."""
    content = pickle.dumps(state, protocol=4)
    return {"format": number, "content": content, "sha256": _checksum(number, content)}


def unseal(saved: Any, newest: int) -> tuple[int, State]:
    """Return the format's number and the state, unless they are damaged or too new."""
    number = saved.get("format") if isinstance(saved, dict) else None
    if not isinstance(number, int) or number < 1:
        raise damaged()
    content = saved.get("content")
    # Check the sum first, so that a damaged number is not taken for a newer format.
    needs_checksum = content is not None or number == _FIRST_WITH_CHECKSUM
    if needs_checksum and not (
        isinstance(content, bytes) and saved.get("sha256") == _checksum(number, content)
    ):
        raise damaged()
    if number > newest:
        raise RefusedFileError(
            f"The results were saved in format {number}, and this release reads up to "
            f"{newest}. Upgrade bdar_sm."
        )
    return number, saved if content is None else pickle.loads(content)


class _DeferredCall:
    """The call of ``_restore`` that a file holds, put off until unpickling is done.

    Any error in unpickling means a damaged file, but those of the call must reach the
    user as they are.
    """

    def __init__(self, restore: Callable[[Any], Any], saved: Any) -> None:
        self.restore, self.saved = restore, saved


class _ResultsUnpickler(pickle.Unpickler):
    """Opens saved results, and imports nothing for another program's pickle."""

    is_results = False  # becomes true once the file has named ``_restore``

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("bdar_sm", "_restore"):
            self.is_results = True
            return partial(_DeferredCall, super().find_class(module, name))
        if not self.is_results:
            raise _not_results(f"{module}.{name}")
        return super().find_class(module, name)  # such as dates, in formats 1 and 2


def _not_results(kind: str) -> RefusedFileError:
    return RefusedFileError(
        f"The file holds a {kind}, not results of bdar_sm. Or else it is damaged. Open "
        "other pickles with pickle.load(), and a table of data with read_series()."
    )


def _first_pickle(file: IO[bytes]) -> bytes:
    """Return a file's next pickle, once its instructions are known to be well formed.

    Unpickling a damaged length or index could ask for gigabytes of memory.
    """
    stream = io.BytesIO(content := file.read())
    for instruction, index, _ in pickletools.genops(stream):
        # PUT stores an object at an index of pickle's memo, which grows to hold it.
        if instruction.name.endswith("PUT") and (index or 0) > len(content):
            raise ValueError("An index is out of range.")
    if (n_unread := len(content) - stream.tell()) and file.seekable():
        file.seek(-n_unread, io.SEEK_CUR)  # further pickles may follow
    return bytes(content[: stream.tell()])


def read(fname: FileLike) -> Any:
    """Return the results in a path or an open file."""
    if not (isinstance(fname, str | os.PathLike) or hasattr(fname, "read")):
        raise TypeError(
            f"load takes a path or an open file, not {type(fname).__name__}. Wrap "
            "bytes in io.BytesIO."
        )
    with get_file_obj(fname, "rb") as file:
        if isinstance(file, io.TextIOBase):
            raise RefusedFileError(
                "The file is open as text. Give its path, or open it with 'rb'. To "
                "read a table of data, use read_series()."
            )
        try:
            content = _first_pickle(file)
        except (ValueError, EOFError, BadGzipFile, zlib.error) as error:
            raise damaged() from error
    try:
        loaded = _ResultsUnpickler(io.BytesIO(content)).load()
    except RefusedFileError:
        raise
    except Exception as error:  # pickle raises almost anything on damaged bytes
        raise damaged() from error
    if not isinstance(loaded, _DeferredCall):
        raise _not_results(type(loaded).__name__)
    return loaded.restore(loaded.saved)
